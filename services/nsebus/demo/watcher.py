"""A subscriber to everything that the demo checks."""

import time
from collections import defaultdict
from collections.abc import Iterable

from confluent_kafka import Message, TopicPartition

from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import HEARTBEATS
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.bus.status import STATUS
from nsebus.demo.seen import SourceTotals


class Watcher:
    def __init__(self, bus: Bus) -> None:
        self.seen: defaultdict[str, SourceTotals] = defaultdict(SourceTotals)
        """By source."""
        self._heard_at = time.monotonic()
        self._bus = bus
        counts = bus.partition_counts()
        public = [name for name in catalogue(bus.settings) if not name.startswith("internal.")]
        self._next = {(bus.topic(name), number): 0 for name in public for number in range(counts[name])}
        self._consumer = bus.consumer()
        self._consumer.assign([TopicPartition(*partition, 0) for partition in self._next])

    @property
    def quiet_seconds(self) -> float:
        return time.monotonic() - self._heard_at

    def poll(self) -> None:
        self._take(message for message in self._consumer.consume(5000, 0.1) if not message.error())

    def catch_up(self) -> None:
        """Reads all that is there now."""
        ends = kept_ranges(self._bus, self._next)
        self._take(read_ranges(self._bus, {at: range(self._next[at], ends[at].stop) for at in ends}))

    def close(self) -> None:
        self._consumer.close()

    def _take(self, messages: Iterable[Message]) -> None:
        for message in messages:
            topic, offset = message.topic() or "", message.offset() or 0
            partition = topic, message.partition() or 0
            if offset < self._next[partition]:  # catch_up has had it
                continue
            self._next[partition] = offset + 1
            if value := message.value():
                name, record = topic.removeprefix(self._bus.topic("")), self._bus.schemas.read(value)
                self.seen[record["source"]].add(name, record)
                if name not in (STATUS.name, HEARTBEATS.name):  # which come whether or not anything happens
                    self._heard_at = time.monotonic()
