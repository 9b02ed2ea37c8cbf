"""The decoders' consumer group."""

from confluent_kafka import KafkaException

from nsebus.bus.cluster import Bus

DECODERS = "decoders"


def decoder_shards(bus: Bus) -> list[int]:
    """How many shards each running decoder has."""
    group = bus.topic(DECODERS)
    timeout = bus.settings.kafka.timeout_seconds
    try:
        members = bus.admin.describe_consumer_groups([group], request_timeout=timeout)[group].result().members
    except KafkaException:  # no decoder has ever joined, or the coordinator is moving
        return []
    return [len(member.assignment.topic_partitions) if member.assignment else 0 for member in members]
