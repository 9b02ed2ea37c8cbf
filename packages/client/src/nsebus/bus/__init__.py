"""Kafka: the topic catalogue, raw records, checkpoints and schema ids."""
