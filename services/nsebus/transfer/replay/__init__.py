"""Decodes and processes raw history again, under another prefix."""
