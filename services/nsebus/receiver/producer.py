"""Sends the spool to the raw topic, in order, and drops from it what Kafka has acknowledged."""

import threading
import time
from collections.abc import Callable
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message

from nsebus.base.errors import NsebusError
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.core.provision import ensure_raw_topic
from nsebus.core.writing import serving_callbacks
from nsebus.receiver.spool.queue import Spool, SpoolPosition
from nsebus.receiver.spool.segment import Entry
from nsebus.receiver.status import ReceiverStatus
from nsebus.runtime import metrics

_WINDOW_BYTES = 16 << 20
_RECORD_OVERHEAD = 400  # roughly what librdkafka holds for a record beside its value
_RETRY_SECONDS = 1
_WAIT_SECONDS = 0.02
_GATHER_SECONDS = 0.003
"""Waking for each batch of a busy feed costs this process and the broker more time than it saves."""
_STALL_SECONDS = 5
_OPTIONS = {
    "linger.ms": 1,
    "message.timeout.ms": 0,
    "queue.buffering.max.messages": 1_000_000,  # the window is the bound
    "allow.auto.create.topics": False,  # a broker's own defaults would give it other partitions
    # Only an entry's last record asks for a report. This makes an earlier one's failure fail that one too.
    "enable.gapless.guarantee": True,
}


class SpoolProducer:
    """The Kafka producer that empties a spool into its raw topic."""

    def __init__(self, bus: Bus, spool: Spool, status: ReceiverStatus) -> None:
        self._bus = bus
        self._spool = spool
        self._status = status

    def run(self, stopping: threading.Event) -> None:
        """After any failure a new producer starts again from what was last acknowledged."""
        name = self._status.name
        feed = self._status.source.feed
        while not stopping.is_set():
            try:
                ensure_raw_topic(self._bus, name, feed)
                _Connection(self._bus, name, self._spool, partial(self._status.report, "kafka")).until(
                    stopping
                )
            except NsebusError as error:
                self._status.report("kafka", f"{error} (the spool keeps the data)")
            except KafkaException as error:
                self._status.report("kafka", _complaint(error.args[0].str()))
            stopping.wait(_RETRY_SECONDS)


class _Connection:
    """One librdkafka producer, used until its first failure."""

    def __init__(self, bus: Bus, source: str, spool: Spool, report: Callable[[str | None], None]) -> None:
        self._spool = spool
        self._report = report
        self._topic = bus.raw_topic(source)
        self._sent = self._delivered = spool.start
        self._in_flight = 0
        self._acknowledgements = metrics.SPOOL_ACKS.labels(source)
        self._moved_at = time.monotonic()
        self._failure: KafkaError | None = None
        self._producer = bus.producer({**_OPTIONS, "error_cb": self._on_error})

    def until(self, stopping: threading.Event) -> None:
        if not self._spool.depth:
            self._report(None)
        try:
            while not stopping.is_set():
                self._turn()
        finally:
            self._producer.purge(blocking=False)
            del self._producer  # its callbacks refer to this object, and the cycle would keep it connected

    def _turn(self) -> None:
        self._spool.appended.clear()
        was_sent = self._sent
        while self._in_flight < _WINDOW_BYTES and (found := self._spool.read(self._sent)):
            entry, self._sent = found
            if entry.frames:
                self._send(entry)
        was_delivered = self._delivered
        is_full = self._in_flight >= _WINDOW_BYTES
        with serving_callbacks():
            self._producer.poll(_WAIT_SECONDS if is_full else 0)
        if self._failure:
            self._spool.acknowledge(self._delivered)
            raise KafkaException(self._failure)
        if not self._in_flight:
            self._delivered = self._sent  # which may be past damage that held nothing to send
        if self._delivered != was_delivered:
            self._spool.acknowledge(self._delivered)
            self._acknowledgements.inc()
            self._report(None)
        if self._delivered != was_delivered or not self._in_flight:
            self._moved_at = time.monotonic()
        elif time.monotonic() - self._moved_at > _STALL_SECONDS:
            self._report(_complaint("it does not answer"))
        if not is_full:
            if self._sent != was_sent:
                time.sleep(_GATHER_SECONDS)
            self._spool.appended.wait(_WAIT_SECONDS)

    def _send(self, entry: Entry) -> None:
        produce = self._producer.produce
        topic = self._topic
        frames = entry.frames
        headers: list[tuple[str, str | bytes | None]] = [(HEADER, entry.receipt)]
        weight = sum(map(len, frames)) + _RECORD_OVERHEAD * len(frames)
        for frame in frames[:-1]:
            produce(topic, frame, None, 0, None, None, 0, headers)  # a keyword nearly doubles its cost
        on_delivery = partial(self._on_delivery, self._sent, weight)
        produce(topic, frames[-1], partition=0, headers=headers, on_delivery=on_delivery)
        self._in_flight += weight

    def _on_delivery(self, end: SpoolPosition, weight: int, error: KafkaError | None, _: Message) -> None:
        self._failure = self._failure or error
        if not self._failure:
            self._delivered = end
            self._in_flight -= weight

    def _on_error(self, error: KafkaError) -> None:
        if error.fatal():
            self._failure = error


def _complaint(why: str) -> str:
    return f"Kafka takes no records ({why}); run nsebus doctor (the spool keeps the data)"
