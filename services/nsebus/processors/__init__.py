"""Derives bars, rollups and latest values from the decoded topics."""
