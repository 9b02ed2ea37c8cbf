"""Kafka as a subscriber with no nsebus client sees it: plain confluent-kafka and fastavro."""

import io
import json
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import cache
from typing import Any

import fastavro
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec

from chaos.checker import NOTICES, Frame, Output, Place, Record
from chaos.waiting import wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.bus.schema_files import bundled

RAW, INTERNAL = "raw.", "internal."
FEEDS = ("fo.", "corporate.", "snapshot.", "stockwise.")
DECODED = (*FEEDS, *NOTICES)
DERIVED = ("bars.", "instruments", "latest", "shareholding", "results", "actions")
"""Each of these is the start of some topics' names."""
STRAY_HEADER = "chaos-stray"
"""Marks the stray records that a run writes, so that its own readers can leave them out."""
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


def place_of(bus: Bus, message: Message) -> Place:
    topic = str(message.topic()).removeprefix(bus.topic(""))
    return topic, message.partition() or 0, message.offset() or 0


def is_stray(message: Message) -> bool:
    return STRAY_HEADER in dict(message.headers() or ())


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


def read_output(bus: Bus) -> tuple[Output, set[Place]]:
    """Every decoded record and each derived key's last, and the places of all that is committed."""
    decoded, derived = read(bus, *DECODED), read(bus, *DERIVED)
    last = {(message.topic(), message.key()): message for message in derived if not is_stray(message)}
    output = Output(
        [record_of(bus, message) for message in decoded if not is_stray(message)],
        [record_of(bus, message) for message in last.values()],
    )
    return output, {place_of(bus, message) for message in (*decoded, *derived)}


def read_written(bus: Bus) -> set[Place]:
    """The places of all decoded and derived records, the aborted ones included."""
    return {place_of(bus, each) for each in read(bus, *DECODED, *DERIVED, isolation="read_uncommitted")}


def end_offsets(bus: Bus, *starts: str) -> dict[tuple[str, int], int]:
    """Of the partitions that hold anything, open transactions included."""
    latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
    request = {TopicPartition(*at): latest for at in partitions_under(bus, *starts)}
    ends: dict[tuple[str, int], int] = {}

    def is_answered() -> bool:
        answers = bus.admin.list_offsets(
            request, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=10
        )
        with suppress(KafkaException):  # a leader may be moving
            ends.update({(at.topic, at.partition): end.result().offset for at, end in answers.items()})
        return bool(ends)

    wait_for(f"the end offsets of {', '.join(starts)}", is_answered)
    return {at: end for at, end in ends.items() if end}


def read(bus: Bus, *starts: str, isolation: str = "read_committed") -> list[Message]:
    """All of the topics whose names start so. It waits for a transaction that is still open."""
    ends = end_offsets(bus, *starts)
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
