"""What every markets shard must hear, whichever processor owns it: the one-partition topics that close a
market, and the trade dates that the other shards have reached. A group would give each to one member only."""

from bisect import bisect_left
from dataclasses import dataclass, field

from confluent_kafka import OFFSET_BEGINNING, KafkaError, TopicPartition

from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import Progress
from nsebus.processors.shard import Batch


@dataclass
class _Log:
    offsets: list[int] = field(default_factory=list)
    values: list[bytes] = field(default_factory=list)
    stop: int = 0


class Bulletin:
    def __init__(self, bus: Bus) -> None:
        self.dates: dict[str, int] = {}
        self._bus = bus
        self._logs = {bus.topic(topic): _Log() for topic in MARKETS.notices}
        progress = [(bus.topic(MARKETS.progress.name), number) for number in MARKETS.shards(bus.settings)]
        partitions = [*((topic, 0) for topic in self._logs), *progress]
        self._consumer = bus.consumer({"enable.partition.eof": True, "auto.offset.reset": "earliest"})
        self._consumer.assign([TopicPartition(*partition, OFFSET_BEGINNING) for partition in partitions])

    def listen(self) -> None:
        for message in self._consumer.consume(10_000, 0):
            log, offset, error = self._logs.get(str(message.topic())), message.offset() or 0, message.error()
            if error:
                if log and error.code() == KafkaError._PARTITION_EOF:
                    log.stop = offset
            elif log:
                log.offsets.append(offset)
                log.values.append(message.value() or b"")
                log.stop = offset + 1
            else:
                for source, date in Progress.unpack(message.value() or b"").dates.items():
                    self.dates[source] = max(date, self.dates.get(source, date))

    def since(self, topic: str, start: int) -> Batch | None:
        log = self._logs[self._bus.topic(topic)]
        first = bisect_left(log.offsets, start)
        return Batch(start, log.stop, log.offsets[first:], log.values[first:]) if log.stop > start else None

    def close(self) -> None:
        self._consumer.close()
