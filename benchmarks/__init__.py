"""`make bench`: each row is a ratio to a baseline measured in the same run."""
