"""Writes what a plan selects to a file, a record at a time, under its final name only once it is whole."""
