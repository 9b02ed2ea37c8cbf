"""Captures, files and folders on disk, as the raw records that a receiver would have made."""
