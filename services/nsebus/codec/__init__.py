"""Bytes to records and back: framing, checksums, sequences and Avro."""
