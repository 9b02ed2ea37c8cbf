"""Writes a shard's derived records, its progress and its saved state, in one transaction."""

from collections import Counter
from collections.abc import Iterable, Iterator

import structlog

from nsebus.base import metrics
from nsebus.bus import progress, transactions
from nsebus.bus.cluster import Bus
from nsebus.bus.derived import derived_topics
from nsebus.bus.groups import PROCESSORS
from nsebus.bus.progress import Progress, ShardId
from nsebus.codec.rows import RowWriter
from nsebus.processors.logic import Output, Parts
from nsebus.processors.state import to_records

log = structlog.get_logger(__name__)

_LARGEST_BYTES = 990_000
_TIMEOUT_SECONDS = 15
_OPTIONS = {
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


class ShardProducer:
    """A shard's transactions. After any failure, drop it and the shard with it."""

    def __init__(self, bus: Bus, shard: ShardId, writers: Writers) -> None:
        """Fences the shard's former owner, so make it before reading the shard's state."""
        self._bus, self._shard, self._writers = bus, shard, writers
        name = f"{PROCESSORS}.{shard}"
        self._producer = transactions.TransactionalProducer(bus, name, _TIMEOUT_SECONDS, _OPTIONS)
        self._producer.open()
        self._counts: Counter[str] = Counter()

    def begin(self) -> None:
        self.wait()
        self._producer.begin()
        self._counts.clear()

    def send(self, outputs: Iterable[Output]) -> int:
        """Gives how many there were."""
        sent: list[str] = []
        self._producer.send(self._encoded(outputs, sent))
        self._counts.update(sent)
        return len(sent)

    def save(self, parts: Parts) -> list[int]:
        """Gives the first offset that it took, and the one after its last."""
        topic, number = self._bus.topic(self._shard.job.state.name), self._shard.number
        taken = self._producer.send_and_locate(
            (topic, value, key, number) for key, value in to_records(parts)
        )
        return [taken.start, taken.stop]

    def commit(self, reached: Progress) -> None:
        """Only starts it, so that other shards can work meanwhile. `wait` gives the outcome."""
        topic = self._bus.topic(self._shard.job.progress.name)
        self._producer.send([(topic, reached.pack(), progress.KEY, self._shard.number)])
        self._producer.commit()

    def wait(self) -> None:
        if self._producer.wait():
            for topic, count in self._counts.items():
                metrics.DERIVED.labels(topic).inc(count)

    def _encoded(self, outputs: Iterable[Output], sent: list[str]) -> Iterator[transactions.Output]:
        partition = self._shard.number
        for topic, key, row in outputs:
            if topic not in self._writers:  # an interval that has left the settings since its day began
                continue
            name, writer = self._writers[topic]
            value = None if row is None else writer.write(row)
            if value and len(value) > _LARGEST_BYTES:  # trying again would stop the shard for good
                log.error("too large for Kafka, and left out", topic=topic, key=key, bytes=len(value))
                continue
            sent.append(topic)
            yield name, value, key, partition
