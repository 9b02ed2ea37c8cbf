"""A shard's transactional producer. Outputs, progress and saved state commit together."""

from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import structlog
from confluent_kafka import KafkaError, KafkaException, Message

from nsebus.base import metrics
from nsebus.base.errors import UnavailableError
from nsebus.bus import progress
from nsebus.bus.cluster import Bus
from nsebus.bus.derived import derived_topics
from nsebus.bus.progress import Progress, ShardId, group_of
from nsebus.codec.rows import RowWriter
from nsebus.processors.logic import Output, Parts
from nsebus.processors.state import to_records

log = structlog.get_logger(__name__)

_LARGEST_BYTES = 990_000
_TIMEOUT_SECONDS = 15
_OPTIONS = {
    "transaction.timeout.ms": _TIMEOUT_SECONDS * 1000,
    "linger.ms": 50,  # a commit does not wait for it
    "queue.buffering.max.kbytes": 16_384,
    "message.max.bytes": 1_000_000,
}

Writers = dict[str, tuple[str, RowWriter]]
"""For each derived topic, its full name and its writer."""


def derived_writers(bus: Bus) -> Writers:
    ids = {
        topic.name: bus.schemas.id_of(topic.name) for topic in derived_topics(bus.settings) if topic.schema
    }
    return {name: (bus.topic(name), RowWriter(bus.schemas.by_id(id_), id_)) for name, id_ in ids.items()}


class Publisher:
    """After any failure, drop it and the shard with it: a new one aborts what this one left open."""

    def __init__(self, bus: Bus, shard: ShardId, writers: Writers) -> None:
        """Fences the shard's former owner, so make it before reading the shard's state."""
        self._bus, self._shard, self._writers = bus, shard, writers
        self._producer = bus.producer({**_OPTIONS, "transactional.id": f"{group_of(bus)}.{shard}"})
        self._producer.init_transactions(_TIMEOUT_SECONDS)
        self._counts: Counter[str] = Counter()
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="commit")
        self._committing: Future[None] | None = None

    def begin(self) -> None:
        self.wait()
        self._producer.begin_transaction()
        self._counts.clear()

    def send(self, outputs: Iterable[Output]) -> int:
        """Gives how many there were."""
        produce, partition, sent = self._producer.produce, self._shard.number, []
        for topic, key, row in outputs:
            if topic not in self._writers:  # an interval that has left the settings since its day began
                continue
            name, writer = self._writers[topic]
            value = None if row is None else writer.write(row)
            if value and len(value) > _LARGEST_BYTES:  # trying again would stop the shard for good
                log.error("too large for Kafka, and left out", topic=topic, key=key, bytes=len(value))
                continue
            try:
                produce(name, value, key, partition)
            except BufferError:
                self._flush()
                produce(name, value, key, partition)
            sent.append(topic)
        self._counts.update(sent)
        return len(sent)

    def save(self, parts: Parts) -> list[int]:
        """Gives the first offset that it took, and the one after its last."""
        offsets: list[int] = []

        def note(error: KafkaError | None, message: Message) -> None:
            if error:
                raise KafkaException(error)
            offsets.append(message.offset() or 0)

        for key, value in to_records(parts):
            self._produce(self._shard.job.state.name, key, value, on_delivery=note)
        self._flush()
        return [min(offsets), max(offsets) + 1]

    def commit(self, reached: Progress) -> None:
        """Only starts it, so that other shards can work meanwhile. `wait` gives the outcome."""
        self._produce(self._shard.job.progress.name, progress.KEY, reached.pack())
        self._committing = self._thread.submit(self._finish)

    def wait(self) -> None:
        if self._committing:
            self._committing.result()

    def _finish(self) -> None:
        self._producer.commit_transaction(_TIMEOUT_SECONDS)
        for topic, count in self._counts.items():
            metrics.DERIVED.labels(topic).inc(count)

    def _produce(self, topic: str, key: str, value: bytes, **options: Any) -> None:
        arguments = self._bus.topic(topic), value, key, self._shard.number
        try:
            self._producer.produce(*arguments, **options)
        except BufferError:
            self._flush()
            self._producer.produce(*arguments, **options)

    def _flush(self) -> None:
        if self._producer.flush(_TIMEOUT_SECONDS):
            raise UnavailableError(f"Kafka at {self._bus.servers} takes no writes; check the brokers")
