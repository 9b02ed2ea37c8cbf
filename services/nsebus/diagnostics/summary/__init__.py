"""`nsebus inspect --summary`: what a capture holds, set against what nsebus expects of it."""
