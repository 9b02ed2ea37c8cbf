"""A processor's Kafka clients: one consumer and one producer for all its shards, and each shard's log."""

from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any, NamedTuple, cast

import structlog
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from nsebus.avro.schema import Schema
from nsebus.base.errors import DataError, Reason, SetupError
from nsebus.bus.checkpoints import is_from_newer_release
from nsebus.bus.cluster import Bus
from nsebus.bus.day_index import SourceDay
from nsebus.bus.derived import RESTORED
from nsebus.bus.reading import Partition, kept_ranges, partition_of, read_ranges, topic_ids
from nsebus.bus.rights import check_refusal
from nsebus.bus.schema_ids import UnknownSchemaError
from nsebus.bus.strays import pass_over, pass_over_message
from nsebus.core.day_index_writer import DayIndexWriter
from nsebus.core.first_writes import Output
from nsebus.core.groups import PROCESSORS, Assignment
from nsebus.core.jobs import CONSULTED, MARKETS
from nsebus.core.progress import KEY, Progress, ShardId, consulted_partitions
from nsebus.core.topic_configs import allow_records_of
from nsebus.core.transactions import TransactionalProducer
from nsebus.processors.consulted import ConsultedTables
from nsebus.processors.shard import Encoded, FetchedRecords
from nsebus.processors.topology import DayKey
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

_FETCH_PIECES = 60
_PIECE_RECORDS = 500
"""Few enough to stay in the cache, which halves the cost of each."""
_CONSUMER_OPTIONS = {
    "enable.partition.eof": True,
    "enable.auto.offset.store": False,
    "queued.max.messages.kbytes": 2048,
}
_UNREAD_RECORDS = 200_000
"""Over all the shards. A partition is not fetched while its shard has left its share of these unread."""
_USUAL_BYTES = 990_000
"""What a topic takes by default."""
_LARGEST_BYTES = 90_000_000
"""Kafka's brokers and clients take no request of more than 100 MB."""
_TIMEOUT_SECONDS = 15
_PRODUCER_OPTIONS = {
    "linger.ms": 50,  # a commit does not wait for it
    "message.max.bytes": 100_000_000,
}


class KafkaLog(NamedTuple):
    """A shard's partition of each topic, and the schemas of their records."""

    bus: Bus
    shard: ShardId

    def kept(self, topics: Iterable[str]) -> Mapping[str, range]:
        partitions = {topic: self.shard.partition(self.bus, topic) for topic in topics}
        kept = kept_ranges(self.bus, partitions.values())
        return {topic: kept[at] for topic, at in partitions.items()}

    def read(self, topic: str, offsets: range) -> Iterator[Message]:
        return read_ranges(self.bus, {self.shard.partition(self.bus, topic): offsets})

    def pass_over(self, topic: str, offset: int, why: DataError) -> None:
        pass_over(*self.shard.partition(self.bus, topic), offset, why)

    def id_of(self, topic: str) -> int:
        return self.bus.schemas.id_of(topic)

    def by_id(self, schema_id: int) -> Schema:
        """A record with an unknown schema is a stray."""
        schema = _look_up(self.bus, schema_id)
        if not schema:
            raise DataError(Reason.BAD_FRAME, f"schema {schema_id} is unknown")
        return schema


@lru_cache(maxsize=1024)
def _look_up(bus: Bus, schema_id: int) -> Schema | None:
    try:
        return bus.schemas.by_id(schema_id)
    except UnknownSchemaError:
        if is_from_newer_release(bus, schema_id):
            raise SetupError(f"a newer decoder writes schema {schema_id}; upgrade this processor") from None
        return None


@dataclass
class _Unread:
    """The records of one partition that some shard has yet to take."""

    stop: int
    offsets: "array[Any]" = field(default_factory=lambda: array("q"))
    values: list[Any] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)
    is_fetched: bool = False


class InputConsumer:
    """Reads the shards' own partitions, the one-partition topics that they share, and each one's progress."""

    def __init__(self, bus: Bus, starts: Mapping[Partition, int]) -> None:
        self.progress: dict[int, Progress] = {}
        """The last of each markets shard."""
        consulted = consulted_partitions(bus)
        self.consulted = ConsultedTables(KafkaLog(bus, ShardId(MARKETS, 0)), consulted)
        self._consulted_names = {bus.topic(name): name for name in CONSULTED}
        self._unread = {at: _Unread(start) for at, start in starts.items()}
        self._most_unread = _UNREAD_RECORDS // len({number for _, number in starts})
        self._restored = bus.topic(RESTORED.name)
        self._consumer = bus.consumer(_CONSUMER_OPTIONS)
        progress = bus.topic(MARKETS.progress.name)
        shards = MARKETS.shards(bus.settings)
        self._consumer.incremental_assign([TopicPartition(progress, n, OFFSET_BEGINNING) for n in shards])
        self._consumer.incremental_assign([TopicPartition(*at, OFFSET_BEGINNING) for at in consulted])
        self.forget_before(starts)

    def poll(self, seconds: float) -> bool:
        """Waits only for the first record, and says whether one came.

        Raises KafkaException if an offset is no longer there.
        """
        first = self._consumer.poll(seconds)
        if first is None:
            return False
        self._sort([first])
        for messages in islice(iter(partial(self._consumer.consume, _PIECE_RECORDS, 0), []), _FETCH_PIECES):
            self._sort(messages)
        return True

    def _sort(self, messages: list[Message]) -> None:
        start = 0
        for (topic, number, is_error), count in _runs(messages):
            stop = start + count
            if is_error:
                for message in messages[start:stop]:
                    self._note_error(message)
            elif (topic, number) in self._unread:
                self._add(messages[start:stop])
            elif topic in self._consulted_names:
                self._note_consulted(self._consulted_names[topic], messages[start:stop])
            else:
                self._note_progress(messages[start:stop])
            start = stop

    def since(self, at: Partition, start: int) -> FetchedRecords | None:
        """It holds until the next `forget_before`. A copy would touch every record once more."""
        unread = self._unread[at]
        if unread.stop <= start:
            return None
        taken = bisect_left(unread.offsets, start)
        columns: tuple[Any, ...] = (unread.offsets, unread.values, unread.keys)
        return FetchedRecords(start, unread.stop, *(each[taken:] if taken else each for each in columns))

    def forget_before(self, starts: Mapping[Partition, int]) -> None:
        """Also decides which partitions are fetched."""
        resumed = []
        for at, start in starts.items():
            unread = self._unread[at]
            taken = slice(bisect_left(unread.offsets, start))
            del unread.offsets[taken], unread.values[taken], unread.keys[taken]
            has_room = len(unread.offsets) < self._most_unread
            if has_room and not unread.is_fetched:
                resumed.append(TopicPartition(*at, unread.stop))
            elif unread.is_fetched and not has_room:
                self._consumer.incremental_unassign([TopicPartition(*at)])
            unread.is_fetched = has_room
        if resumed:
            self._consumer.incremental_assign(resumed)

    def close(self) -> None:
        self._consumer.close()

    def _add(self, messages: list[Message]) -> None:
        at = partition_of(messages[0])
        unread = self._unread[at]
        unread.offsets.fromlist(list(map(Message.offset, messages)))
        values = list(map(Message.value, messages))
        unread.values += values if all(values) else [value or b"" for value in values]
        if at[0] == self._restored:
            unread.keys += [message.key() or b"" for message in messages]
        unread.stop = unread.offsets[-1] + 1

    def _note_consulted(self, topic: str, messages: list[Message]) -> None:
        for message in messages:
            try:
                self.consulted.add(topic, (message.key() or b"").decode(errors="replace"), message.value())
            except DataError as stray:
                pass_over_message(message, stray)

    def _note_progress(self, messages: list[Message]) -> None:
        for message in reversed(messages):
            try:
                if message.key() != KEY.encode():
                    raise DataError(Reason.BAD_FRAME, "it is no record of progress")
                self.progress[message.partition() or 0] = Progress.unpack(message.value() or b"")
                return
            except DataError as stray:
                pass_over_message(message, stray)

    def _note_error(self, message: Message) -> None:
        error = cast(KafkaError, message.error())
        check_refusal(error, "Read", str(message.topic()))
        unread = self._unread.get(partition_of(message))
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise KafkaException(error)
        if error.code() != KafkaError._PARTITION_EOF:
            log.warning("cannot read", topic=message.topic(), error=error.str())
        elif unread:
            unread.stop = message.offset() or 0  # past any transaction markers and aborted records
        elif message.topic() in self._consulted_names:
            self.consulted.reach(partition_of(message), message.offset() or 0)


def _runs(messages: list[Message]) -> list[tuple[tuple[Any, Any, bool], int]]:
    """Each topic, partition and whether they are errors, with how many messages in a row have those."""
    topics = list(map(Message.topic, messages))
    numbers = list(map(Message.partition, messages))
    if topics.count(topics[0]) == numbers.count(numbers[0]) == len(messages) and not any(
        map(Message.error, messages)
    ):
        return [((topics[0], numbers[0], False), len(messages))]
    alike = groupby(zip(topics, numbers, map(bool, map(Message.error, messages)), strict=True))
    return [(facts, len(list(run))) for facts, run in alike]


class KafkaWriter:
    """A processor's transactions. Kafka refuses one if the group has moved on from `assignment`."""

    def __init__(self, bus: Bus, member: str) -> None:
        self.assignment: Assignment | None = None
        self._bus = bus
        self._full_name = cache(bus.topic)
        name = f"{PROCESSORS}.{member}"
        self._producer = TransactionalProducer(bus, name, _TIMEOUT_SECONDS, _PRODUCER_OPTIONS)
        self._is_open = False
        self._counts: Counter[str] = Counter()
        self._index: DayIndexWriter | None = None

    def open(self) -> None:
        """Ends whatever this member left in doubt or unfinished, in this process or an earlier one."""
        if self._is_open:
            self._is_open = False
            self._producer.abandon()
        self._producer.open()

    def own(self, assignment: Assignment) -> None:
        """Call it once the former owners' transactions have ended."""
        self._index = (
            DayIndexWriter(self._bus, MARKETS.name, assignment.shards) if assignment.shards else None
        )
        self.assignment = assignment

    def send(self, partition: int, outputs: list[Encoded]) -> None:
        if max(map(len, filter(None, map(itemgetter(2), outputs))), default=0) > _USUAL_BYTES:
            outputs = [self._with_room(*output) for output in outputs]
        is_first = not self._is_open
        records = self._in_transaction(partition, outputs)
        if self._index:
            self._index.note_records(records)
            if not is_first and self._index.is_opening:
                self._producer.flush()  # so that each partition's end is known
            records = self._index.take(is_first=is_first) + records
        self._producer.send(records)
        self._counts.update(map(itemgetter(0), outputs))

    def send_and_locate(self, partition: int, outputs: Iterable[Encoded]) -> range:
        return self._producer.send_and_locate(self._in_transaction(partition, outputs))

    def index(
        self, partition: int, remade: Mapping[DayKey, Mapping[str, range]], unmended: Set[DayKey]
    ) -> None:
        assert self._index
        for day, kept in remade.items():
            for table, topic_id in topic_ids(self._bus, kept).items():
                self._index.remake(SourceDay(*day), partition, table, topic_id, kept[table].start)
        self._index.set_unmended(partition, set(map(SourceDay._make, unmended)))

    def commit(self) -> bool:
        if self._index and self._index.is_due:
            self.send(0, [])
        was_open = self._is_open
        if was_open:
            self._producer.commit(self.assignment)
        self._is_open = False
        return was_open

    def wait(self) -> None:
        if self._producer.wait():
            for topic, count in self._counts.items():
                if not topic.endswith("-progress"):
                    metrics.DERIVED.labels(topic).inc(count)

    def _in_transaction(self, partition: int, outputs: Iterable[Encoded]) -> list[Output]:
        full_name = self._full_name
        records: list[Output] = [(full_name(topic), value, key, partition) for topic, key, value in outputs]
        if not self._is_open:
            self.wait()
            self._counts.clear()
            self._producer.begin()
            self._is_open = True
        return records

    def _with_room(self, topic: str, key: str, value: bytes | None) -> Encoded:
        size = len(value or b"")
        if size > _LARGEST_BYTES:  # to send it would fail each time, and stop every shard for good
            log.error("too large for any Kafka, so its key is removed", topic=topic, key=key, bytes=size)
            return topic, key, None
        if size > _USUAL_BYTES:
            allow_records_of(self._bus, topic, size)
        return topic, key, value
