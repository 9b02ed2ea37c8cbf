"""Waits for Kafka to have what was written: one record outside any transaction, or a producer's queue."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import KafkaError

from nsebus.base.errors import UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import check_refusal

_WRITE_SECONDS = 60


@contextmanager
def serving_callbacks() -> Iterator[None]:
    """Goes round a `flush` or a `poll` of a producer that has delivery callbacks.

    After a fatal error, or a callback that raised, confluent-kafka calls the next callback with the exception
    still pending. Python then wraps it in a SystemError, which this undoes.
    """
    try:
        yield
    except SystemError as error:
        first: BaseException = error
        while isinstance(first, SystemError) and first.__cause__:
            first = first.__cause__
        raise first from None


def write_record(bus: Bus, topic: str, key: bytes, value: bytes) -> None:
    """`topic` is named in full."""
    outcomes: list[KafkaError | None] = []
    producer = bus.producer()
    producer.produce(topic, value, key, on_delivery=lambda error, _: outcomes.append(error))
    with serving_callbacks():
        producer.flush(_WRITE_SECONDS)
    error = outcomes[0] if outcomes else KafkaError(KafkaError._MSG_TIMED_OUT)
    if error:
        check_refusal(error, "Write", topic)
        raise UnavailableError(f"Kafka at {bus.servers} takes no writes ({error.str()}); run nsebus doctor")
