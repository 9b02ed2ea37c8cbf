"""Publishes what a receiver has to say for itself: its status, and where attachments are."""

import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import structlog
from confluent_kafka import KafkaError, KafkaException, Producer

from nsebus.base.errors import NsebusError, UnavailableError
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import provision
from nsebus.bus.status import STATUS
from nsebus.bus.topic import Topic
from nsebus.bus.writing import serving_callbacks
from nsebus.receiver.spool.queue import Spool
from nsebus.receiver.status import ReceiverStatus

log = structlog.get_logger(__name__)

Send = Callable[[str, Mapping[str, Any]], None]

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
        """Returns once Kafka has it, and raises an NsebusError if it may not."""
        outcomes: list[KafkaError | None] = []
        try:
            producer = self._connect() if self._producer is None else self._producer
            producer.produce(
                self._bus.topic(self._topic.name),
                self._bus.schemas.write(self._topic.name, record),
                key,
                on_delivery=lambda error, _: outcomes.append(error),
            )
            with serving_callbacks():
                producer.flush(_TIMEOUT_SECONDS)
        except KafkaException as error:
            outcomes.append(error.args[0])
        if outcomes != [None]:
            self._producer = None
            raise UnavailableError(f"Kafka takes no {self._topic.name} records; run nsebus doctor")

    def _connect(self) -> Producer:
        if self._topic.name not in self._bus.partition_counts():
            provision(self._bus)
        self._producer = self._bus.producer({"linger.ms": 0, "allow.auto.create.topics": False})
        return self._producer


def publish_status(bus: Bus, status: ReceiverStatus, spool: Spool, stopping: threading.Event) -> None:
    """On a change, every few seconds, and a last time on stopping."""
    producer = NoticeProducer(bus, STATUS)
    said, due, is_last = None, 0.0, False
    while not is_last:
        is_last = stopping.wait(_LOOK_SECONDS)
        summary = status.summary()
        if summary == said and time.monotonic() < due and not is_last:
            continue
        said, due = summary, time.monotonic() + _STATUS_SECONDS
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
