"""Kafka as a subscriber with no nsebus client sees it: plain confluent-kafka and fastavro."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cache
from typing import Any

import fastavro
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from chaos.checker import Frame, Output, Record
from chaos.waiting import wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.bus.reading import kept_ranges
from nsebus.bus.schema_files import bundled

_DECODED = ("fo.", "gap", "dead-letter")
_DERIVED = ("bars.", "instruments", "latest")
_FRAME_SIZE = 5


def consumer_of(
    bus: Bus, partitions: Iterable[tuple[str, int]], isolation: str = "read_committed"
) -> Consumer:
    consumer = Consumer(
        {
            "bootstrap.servers": bus.servers,
            "group.id": "chaos",
            "isolation.level": isolation,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "fetch.wait.max.ms": 100,
            "reconnect.backoff.max.ms": 1000,
            "log_level": 0,
        }
    )
    consumer.assign([TopicPartition(*partition, OFFSET_BEGINNING) for partition in partitions])
    return consumer


def partitions_under(bus: Bus, *starts: str) -> list[tuple[str, int]]:
    counts = {name: count for name, count in bus.partition_counts().items() if name.startswith(starts)}
    return [(bus.topic(name), number) for name, count in counts.items() for number in range(count)]


def place_of(bus: Bus, message: Message) -> tuple[str, int, int]:
    topic = str(message.topic()).removeprefix(bus.topic(""))
    return topic, message.partition() or 0, message.offset() or 0


def record_of(bus: Bus, message: Message) -> Record:
    fields: Any = None
    if value := message.value():
        fields = fastavro.schemaless_reader(io.BytesIO(value[_FRAME_SIZE:]), _schema_of(value), None)
    return Record(*place_of(bus, message), (message.key() or b"").decode(), fields)


def rewritten(value: bytes, **changes: Any) -> bytes:
    schema, rewriting = _schema_of(value), io.BytesIO()
    fields: Any = fastavro.schemaless_reader(io.BytesIO(value[_FRAME_SIZE:]), schema, None)
    fastavro.schemaless_writer(rewriting, schema, fields | changes)
    return value[:_FRAME_SIZE] + rewriting.getvalue()


def frame_of(message: Message) -> Frame:
    headers: Any = dict(message.headers() or ())
    receipt = json.loads(headers[HEADER])
    return Frame(receipt["origin"], receipt["ts_recv"], message.value() or b"")


def read_output(bus: Bus) -> Output:
    decoded, derived = (
        [record_of(bus, each) for each in read(bus, *starts)] for starts in (_DECODED, _DERIVED)
    )
    return Output(decoded, derived)


def read_aborted(bus: Bus, committed: Output) -> set[tuple[str, int, int]]:
    """What only a reader of uncommitted data is given."""
    written = read(bus, *_DECODED, *_DERIVED, isolation="read_uncommitted")
    kept = {record.place for record in (*committed.decoded, *committed.derived)}
    return {place_of(bus, message) for message in written} - kept


def read(bus: Bus, *starts: str, isolation: str = "read_committed") -> list[Message]:
    """All of the topics whose names start so. It waits for a transaction that is still open."""
    ends = {at: kept.stop for at, kept in kept_ranges(bus, partitions_under(bus, *starts)).items() if kept}
    messages: list[Message] = []

    def take(consumer: Consumer) -> Iterator[Message]:
        while ends and (fetched := consumer.consume(10_000, 0.1)):
            for message in fetched:
                at, error = (str(message.topic()), message.partition() or 0), message.error()
                if not error:
                    yield message
                elif error.code() == KafkaError._PARTITION_EOF and (message.offset() or 0) >= ends.get(at, 0):
                    ends.pop(at, None)

    def is_read(consumer: Consumer) -> bool:
        messages.extend(take(consumer))
        return not ends

    with closing(consumer_of(bus, ends, isolation)) as consumer:
        wait_for(f"the end of {', '.join(starts)}", lambda: is_read(consumer))
    return messages


def _schema_of(value: bytes) -> Any:
    return _schemas()[int.from_bytes(value[1:_FRAME_SIZE])]


@cache
def _schemas() -> dict[int, Any]:
    return {file.id: fastavro.parse_schema(file.schema) for files in bundled().values() for file in files}
