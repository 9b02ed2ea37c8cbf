"""Writes a shard's derived records, its progress and its saved state, in one transaction."""

from collections import Counter
from collections.abc import Iterable, Iterator

import structlog

from nsebus.base import metrics
from nsebus.bus import progress, transactions
from nsebus.bus.cluster import Bus
from nsebus.bus.first_writes import Output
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

    def begin(self) -> None:
        self.wait()
        self._producer.begin()
        self._counts.clear()

    def send(self, outputs: Iterable[Encoded]) -> int:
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

    def _encoded(self, outputs: Iterable[Encoded], sent: list[str]) -> Iterator[Output]:
        partition, prefix = self._shard.number, self._bus.topic("")
        for topic, key, value in outputs:
            if value and len(value) > _LARGEST_BYTES:  # trying again would stop the shard for good
                log.error("too large for Kafka, and left out", topic=topic, key=key, bytes=len(value))
                continue
            sent.append(topic)
            yield prefix + topic, value, key, partition
