"""Writes the archive, and fills a cluster from it. `reader` has the format, and reads it."""
