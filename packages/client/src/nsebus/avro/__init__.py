"""Schemas, and Avro records as rows: compiled, or through fastavro."""
