"""Reads a selection of a topic's committed records, for the client and for commands."""
