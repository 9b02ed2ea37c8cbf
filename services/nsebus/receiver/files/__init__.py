"""What comes as files: Snapshot, Stock Wise and attachments."""
