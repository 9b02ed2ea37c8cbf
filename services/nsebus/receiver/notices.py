"""Publishes what a receiver has to say for itself: its status, and its attachments."""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import structlog
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from nsebus.base.errors import NsebusError, UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.status import ATTACHMENT, ATTACHMENT_CHUNKS, STATUS
from nsebus.bus.topic import Topic
from nsebus.core.provision import provision
from nsebus.core.writing import serving_callbacks
from nsebus.reader.attachments import AttachedFile, chunks_of
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.status import ReceiverStatus

log = structlog.get_logger(__name__)

Announce = Callable[[Mapping[str, Any], bytes | None], int | None]
"""Publishes an attachment's record, after its file if there is one. Gives the offset of that."""

_TIMEOUT_SECONDS = 5
_STATUS_SECONDS = 3
_LOOK_SECONDS = 0.1


class NoticeProducer:
    """The Kafka producer of one of those topics. It connects when it is first used."""

    def __init__(self, bus: Bus, topic: Topic) -> None:
        self._bus = bus
        self._topic = topic
        self._producer: Producer | None = None

    def send(self, key: str, record: Mapping[str, Any]) -> None:
        self.send_bytes(key, self._bus.schemas.write(self._topic.name, record))

    def send_bytes(self, key: str, value: bytes) -> int:
        """Gives the offset once Kafka has it, and raises an NsebusError if it may not."""
        offsets: list[int] = []

        def note(error: KafkaError | None, message: Message) -> None:
            if error is None:
                offsets.append(message.offset() or 0)

        with suppress(KafkaException):
            producer = self._connect() if self._producer is None else self._producer
            producer.produce(self._bus.topic(self._topic.name), value, key, on_delivery=note)
            with serving_callbacks():
                producer.flush(_TIMEOUT_SECONDS)
        if not offsets:
            self._producer = None
            raise UnavailableError(f"Kafka takes no {self._topic.name} records; run nsebus doctor")
        return offsets[0]

    def _connect(self) -> Producer:
        if self._topic.name not in self._bus.partition_counts():
            provision(self._bus)
        self._producer = self._bus.producer({"linger.ms": 0, "allow.auto.create.topics": False})
        return self._producer


def attachment_publisher(bus: Bus) -> Announce:
    records = NoticeProducer(bus, ATTACHMENT)
    chunks = NoticeProducer(bus, ATTACHMENT_CHUNKS)

    def announce(record: Mapping[str, Any], content: bytes | None) -> int | None:
        offset = None
        if content is not None:
            file = AttachedFile(record["source"], record["trade_date"], content)
            offset = min(chunks.send_bytes(key, value) for key, value in chunks_of(file))
        records.send(record["symbol"] or "", {**record, "chunk_offset": offset})
        return offset

    return announce


def publish_status(bus: Bus, status: ReceiverStatus, spool: Spool, stopping: threading.Event) -> None:
    """On a change, every few seconds, and a last time on stopping."""
    producer = NoticeProducer(bus, STATUS)
    said = None
    due = 0.0
    is_last = False
    while not is_last:
        is_last = stopping.wait(_LOOK_SECONDS)
        summary = status.summary()
        if summary == said and time.monotonic() < due and not is_last:
            continue
        said = summary
        due = time.monotonic() + _STATUS_SECONDS
        figures = {
            "ts_status": status.clock(),
            "last_heartbeat": status.last_heartbeat,
            "last_data": status.last_data,
            "spool_bytes": spool.depth,
        }
        try:
            producer.send(f"{status.name}|{status.origin}", summary | figures)
        except NsebusError as error:
            log.debug("sent no status", why=str(error))
