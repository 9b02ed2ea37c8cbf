"""What every shard must hear, whichever processor owns it. A group would give each record to one member."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field

from confluent_kafka import OFFSET_BEGINNING, KafkaError, TopicPartition

from nsebus.base.errors import DataError
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import KEY, Progress
from nsebus.bus.strays import pass_over_message
from nsebus.processors.shard import FetchedRecords


@dataclass
class _Unread:
    """The records of one topic that some shard has yet to take."""

    offsets: list[int] = field(default_factory=list)
    values: list[bytes] = field(default_factory=list)
    stop: int = 0


class NoticeConsumer:
    """Reads the one-partition topics, such as a market's status, and the other shards' progress."""

    def __init__(self, bus: Bus, starts: Mapping[str, int]) -> None:
        """`starts` has the earliest offset that any of this processor's shards needs, by topic."""
        self.progress: dict[int, Progress] = {}
        """The last of each markets shard."""
        self._bus = bus
        self._unread = {bus.topic(topic): _Unread() for topic in starts}
        progress = bus.topic(MARKETS.progress.name)
        self._consumer = bus.consumer({"enable.partition.eof": True, "auto.offset.reset": "earliest"})
        self._consumer.assign(
            [TopicPartition(bus.topic(topic), 0, start) for topic, start in starts.items()]
            + [TopicPartition(progress, number, OFFSET_BEGINNING) for number in MARKETS.shards(bus.settings)]
        )

    def poll(self) -> None:
        for message in self._consumer.consume(10_000, 0):
            unread, offset = self._unread.get(str(message.topic())), message.offset() or 0
            if error := message.error():
                if unread and error.code() == KafkaError._PARTITION_EOF:
                    unread.stop = offset
            elif unread:
                unread.offsets.append(offset)
                unread.values.append(message.value() or b"")
                unread.stop = offset + 1
            elif message.key() != KEY.encode():
                pass_over_message(message, "it is no record of progress")
            else:
                try:
                    self.progress[message.partition() or 0] = Progress.unpack(message.value() or b"")
                except DataError as stray:
                    pass_over_message(message, stray)

    def since(self, topic: str, start: int) -> FetchedRecords | None:
        unread = self._unread[self._bus.topic(topic)]
        first = bisect_left(unread.offsets, start)
        if unread.stop <= start:
            return None
        return FetchedRecords(start, unread.stop, unread.offsets[first:], unread.values[first:])

    def forget_before(self, starts: Mapping[str, int]) -> None:
        for topic, start in starts.items():
            unread = self._unread[self._bus.topic(topic)]
            taken = bisect_left(unread.offsets, start)
            del unread.offsets[:taken], unread.values[:taken]

    def close(self) -> None:
        self._consumer.close()
