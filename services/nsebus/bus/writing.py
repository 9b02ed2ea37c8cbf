"""Writes one record outside any transaction, and waits for Kafka to have it."""

from confluent_kafka import KafkaError

from nsebus.base.errors import UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import check_refusal

_WRITE_SECONDS = 60


def write_record(bus: Bus, topic: str, key: bytes, value: bytes) -> None:
    """`topic` is named in full."""
    outcomes: list[KafkaError | None] = []
    producer = bus.producer()
    producer.produce(topic, value, key, on_delivery=lambda error, _: outcomes.append(error))
    producer.flush(_WRITE_SECONDS)
    if error := outcomes[0] if outcomes else KafkaError(KafkaError._MSG_TIMED_OUT):
        check_refusal(error, "Write", topic)
        raise UnavailableError(f"Kafka at {bus.servers} takes no writes ({error.str()}); run nsebus doctor")
