"""What an operator does: run, load, replay, export and check."""
