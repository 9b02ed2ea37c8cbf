"""Turns raw records into one Avro topic a message type, exactly once."""
