"""Writes what nsebus did not: stray records, and a quote that is never committed."""

from collections.abc import Iterator
from contextlib import suppress
from random import Random
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from chaos import reading
from chaos.checker import FORGED_VOLUME, Place
from chaos.waiting import PATIENCE_SECONDS, StuckError, wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER

_TRANSACTION_SECONDS = 10  # as long as a decoder's may last


class Stray(NamedTuple):
    key: bytes
    value: bytes | None
    header: bytes | None = None
    """Stands where a raw record has its own."""


_STRAYS = (
    Stray(b"stray", b"hello"),
    Stray(b"stray", b""),
    Stray(b"stray", None),
    Stray(b"\xff\xfe", b"\0\0\0\x77\x77 an unknown schema id"),
    Stray(b"stray", b"\0\0\0\0\1\xff"),  # a known schema id, and too few bytes
    Stray(b"stray", b'{"hello": "world"}', b"[]"),
    # Under keys that the services use themselves.
    Stray(b"fo", b"\0junk", b"not JSON"),
    Stray(b"progress", b"\0junk"),
    Stray(b"manifest", b"\0junk"),
)


def write_strays(bus: Bus, random: Random, *starts: str) -> None:
    """One to each partition of the topics whose names start so."""
    producer, failures = _producer(bus), list[KafkaError | None]()
    partitions = reading.partitions_under(bus, *starts)
    for (topic, partition), (key, value, header) in zip(partitions, _shuffled(random), strict=False):
        headers: list[tuple[str, str | bytes | None]] = [(reading.STRAY_HEADER, b"")]
        headers += [(HEADER, header)] if header else []
        producer.produce(
            topic, value, key, partition, headers=headers, on_delivery=lambda error, _: failures.append(error)
        )
    if producer.flush(PATIENCE_SECONDS) or any(failures):
        raise StuckError(f"Kafka did not take the stray records: {next(filter(None, failures), 'no answer')}")


class QuoteForger:
    """Copies a real quote with a huge volume. A processor that read it would show it in every later bar."""

    def __init__(self, bus: Bus) -> None:
        self.written: set[Place] = set()
        self._bus = bus

    def abort(self, quote: Message) -> None:
        def is_aborted() -> bool:
            with suppress(KafkaException):  # the brokers may be down; the next try aborts what this one left
                self._begin(quote, "aborted").abort_transaction(_TRANSACTION_SECONDS)
                return True
            return False

        wait_for("the forged quote to be aborted", is_aborted)

    def leave_open(self, quote: Message) -> Producer:
        """Gives the producer, whose transaction is open. Only Kafka's timeout will end it."""
        producers = []

        def is_open() -> bool:
            with suppress(KafkaException):
                producers.append(self._begin(quote, "open"))
            return bool(producers)

        wait_for("a transaction to open", is_open)
        return producers[0]

    def _begin(self, quote: Message, name: str) -> Producer:
        options = {
            "transactional.id": self._bus.topic(name),
            "transaction.timeout.ms": _TRANSACTION_SECONDS * 1000,
        }
        producer, before = _producer(self._bus, **options), len(self.written)
        producer.init_transactions(_TRANSACTION_SECONDS)
        producer.begin_transaction()
        forged = reading.rewritten(quote.value() or b"", total_quantity=FORGED_VOLUME)
        producer.produce(
            str(quote.topic()), forged, quote.key(), quote.partition() or 0, on_delivery=self._note
        )
        producer.flush(_TRANSACTION_SECONDS)
        if len(self.written) == before:
            raise KafkaException(KafkaError(KafkaError._MSG_TIMED_OUT))
        return producer

    def _note(self, error: KafkaError | None, sent: Message) -> None:
        if not error:
            self.written.add(reading.place_of(self._bus, sent))


def _shuffled(random: Random) -> Iterator[Stray]:
    while True:
        yield from random.sample(_STRAYS, len(_STRAYS))


def _producer(bus: Bus, **options: object) -> Producer:
    return Producer(
        {"bootstrap.servers": bus.servers, "reconnect.backoff.max.ms": 500, "log_level": 0, **options}
    )
