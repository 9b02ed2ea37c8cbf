"""The read-only schema server."""
