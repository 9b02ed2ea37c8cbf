"""The queue on disk between a source and Kafka."""
