"""Takes frames and files from NSE, spools them and publishes them unchanged."""
