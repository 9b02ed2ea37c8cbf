"""Whether a trade date was complete, source by source."""
