"""Writes a shard's derived records, its progress and its saved state, in one transaction."""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from operator import itemgetter

import structlog

from nsebus.base import metrics
from nsebus.bus import progress, transactions
from nsebus.bus.cluster import Bus
from nsebus.bus.groups import PROCESSORS
from nsebus.bus.progress import Progress, ShardId
from nsebus.processors.outputs import Encoded
from nsebus.processors.state import Parts, to_records

log = structlog.get_logger(__name__)

_LARGEST_BYTES = 990_000
_TIMEOUT_SECONDS = 15
_OPTIONS = {
    "linger.ms": 50,  # a commit does not wait for it
    "queue.buffering.max.kbytes": 16_384,
    "message.max.bytes": 1_000_000,
}


class ShardProducer:
    """A shard's transactions. After any failure, drop it and the shard with it."""

    def __init__(self, bus: Bus, shard: ShardId) -> None:
        """Fences the shard's former owner, so make it before reading the shard's state."""
        self._bus, self._shard = bus, shard
        name = f"{PROCESSORS}.{shard}"
        self._producer = transactions.TransactionalProducer(bus, name, _TIMEOUT_SECONDS, _OPTIONS)
        self._producer.open()
        self._counts: Counter[str] = Counter()
        self._full_name = cache(bus.topic)

    def begin(self) -> None:
        self.wait()
        self._producer.begin()
        self._counts.clear()

    def send(self, outputs: Iterable[Encoded]) -> int:
        """Gives how many there were."""
        partition, full_name = self._shard.number, self._full_name
        records = [
            (full_name(topic), value, key, partition)
            for topic, key, value in outputs
            if not value or len(value) <= _LARGEST_BYTES or _leave_out(topic, key, value)
        ]
        self._producer.send(records)
        self._counts.update(map(itemgetter(0), records))
        return len(records)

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
                metrics.DERIVED.labels(topic.removeprefix(self._bus.topic(""))).inc(count)


def _leave_out(topic: str, key: str, value: bytes) -> bool:
    """Always False. To send it would fail each time, and stop the shard for good."""
    log.error("too large for Kafka, and left out", topic=topic, key=key, bytes=len(value))
    return False
