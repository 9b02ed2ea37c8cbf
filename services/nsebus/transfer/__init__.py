"""The commands that move data in and out: `ingest`, `export`, `replay`, `tail` and `chart`."""
