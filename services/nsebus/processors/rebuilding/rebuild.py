"""A rebuild: new derivations are given what Kafka keeps, and their records are compared with those published.

`run` shares nothing with the shard, so it has a thread of its own while live records keep flowing.
"""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any, Protocol, TypeVar

from nsebus.base.batching import batched
from nsebus.base.errors import DataError
from nsebus.bus.derived import RESTORED
from nsebus.derived.derivation import DailyDerivation, Derivation, Record
from nsebus.feeds.catalogue import SPEC_BY_TOPIC
from nsebus.feeds.spec import FeedSpec
from nsebus.processors.clock import Clocks, Seen
from nsebus.processors.days import LOST, IndexedDays
from nsebus.processors.rebuilding.ordering import Entry, KafkaRecord, by_sequence, by_stamp
from nsebus.processors.topology import Block, DayKey, Parts, Topology, interleaved

ChangedRecords = dict[tuple[str, str], Record | None]
"""By table and key. None is a tombstone."""
Applied = Mapping[str, Mapping[str, int]]
"""By topic and source, the offset of the last row applied."""
Item = TypeVar("Item")

_BATCH_ROWS = 512
_ROWS_BETWEEN_DRAINS = 50_000


class ShardLog(Protocol):
    """The shard's partition of any topic, which is named without its prefix."""

    def kept(self, topics: Iterable[str]) -> Mapping[str, range]: ...

    def read(self, topic: str, offsets: range) -> Iterator[KafkaRecord]:
        """The committed records."""


class RebuildCancelledError(Exception):
    """The shard no longer wants the rebuild."""


class Rebuild(ABC):
    """What the two kinds have in common."""

    derivations: Mapping[str, Derivation]
    is_whole = True
    """Whether it starts from nothing, so that a published key which it does not make should not exist."""

    def __init__(self, topology: Topology, key: DayKey, days: IndexedDays) -> None:
        self.key = key
        self.is_refused = False
        self.is_cancelled = False
        self.seen = Seen(days[key].retracted)
        """What it has read of the day, for the source's clock."""
        self.changes: ChangedRecords = {}
        self.kept: Mapping[str, range] = {}
        """What Kafka kept of its tables."""
        self.published: dict[str, dict[str, tuple[int, bytes]]] = {}
        """By table and key, the version and the value that it found."""
        self.overwritten: set[tuple[str, str]] = set()
        """The keys that the shard has published meanwhile."""
        self.give_way: Callable[[], object] = lambda: None
        """Called often while it runs, and may block."""
        self._topology = topology.copy()
        self._day = deepcopy(days[key])
        self._later: list[tuple[str, list[Any]]] = []
        self._remade: dict[str, set[str]] = {}

    def run(self, log: ShardLog, now: int) -> None:
        """It is refused if input that it needs has expired: right records would be replaced with wrong."""
        settings = self._topology.settings
        tables = [table.name for each in self.derivations.values() for table in each.tables(settings)]
        kept = log.kept([*self._topology.job.all_topics, *tables])
        self.is_refused = any(first < kept[topic].start for topic, first in self._needed(now))
        if self.is_refused:
            return
        self.kept = {table: kept[table] for table in tables}
        for table in tables:
            self.published[table] = self._read_table(log, table, kept[table])
            self._remade[table] = set()
        self._replay(log, kept)
        self._compare()
        for table, published in self.published.items() if self.is_whole else ():
            self.changes.update({(table, key): None for key in published.keys() - self._remade[table]})

    def follow(self, blocks: Sequence[Block]) -> None:
        """Keeps the rows that the shard applies meanwhile, if it will need them."""
        self._later += interleaved([block for block in blocks if self._is_about(*block.day)])

    def catch_up(self) -> None:
        """Called by the shard, just before it takes over the derivations."""
        for table, key in self.overwritten - self.changes.keys():
            if key in self.published[table]:
                self.changes[table, key] = self._topology.outputs[table].read(self.published[table][key][1])
            elif self.is_whole:
                self.changes[table, key] = None
        for topic, rows in self._later:
            self._apply(topic, rows)

    @abstractmethod
    def _is_about(self, source: str, trade_date: int) -> bool: ...

    @abstractmethod
    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        """Offsets that Kafka must still keep, with their topics."""

    @abstractmethod
    def _replay(self, log: ShardLog, kept: Mapping[str, range]) -> None: ...

    def _apply(self, topic: str, rows: list[Any]) -> None:
        if (rows[0].source, rows[0].trade_date) == self.key:
            self.seen.observe(self._topology, topic, rows)
        self._topology.apply(self.derivations.values(), topic, rows)

    def _batches(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        """Between them it gives way to live records, and stops if it is no longer wanted."""
        for batch in batched(items, _BATCH_ROWS):
            self.give_way()
            if self.is_cancelled:
                raise RebuildCancelledError
            yield batch

    def _read_table(self, log: ShardLog, table: str, kept: range) -> dict[str, tuple[int, bytes]]:
        start = self._day.outputs_from.get(table, 0) if isinstance(self, DayRebuild) else 0
        offsets = range(start, kept.stop) if kept.start <= start <= kept.stop else kept
        header = self._topology.outputs[table].header
        found: dict[str, tuple[int, bytes]] = {}
        for batch in self._batches(log.read(table, offsets)):
            for key, value in {record.key(): record.value() for record in batch}.items():
                name = (key or b"").decode(errors="replace")
                if value is None:
                    found.pop(name, None)
                    continue
                try:
                    source, trade_date, version = header(value)
                except DataError:
                    continue
                if version is not None and self._is_about(source, trade_date):
                    found[name] = version, value
        return found

    def _compare(self) -> None:
        outputs = self._topology.outputs
        for derivation in self.derivations.values():
            for table, key, record in chain.from_iterable(self._batches(derivation.drain())):
                self._remade[table].add(key)
                old = self.published[table].get(key)
                if outputs[table].write(record, old[:1]) == old[1] if old and record else not (old or record):
                    self.changes.pop((table, key), None)
                else:
                    self.changes[table, key] = record

    def _read(self, log: ShardLog, topic: str, offsets: range) -> Iterator[Entry]:
        """The shard counted any stray when it first came."""
        for batch in self._batches(log.read(topic, offsets)):
            values = [record.value() or b"" for record in batch]
            block = self._topology.inputs[topic].read_all(range(len(batch)), values, lambda *_: None)
            yield from zip(block.rows, map(batch.__getitem__, block.offsets), strict=True)


class DayRebuild(Rebuild):
    """Of one source's trade date, for its daily derivations."""

    derivations: dict[str, DailyDerivation]

    def __init__(self, topology: Topology, key: DayKey, days: IndexedDays, clocks: Clocks) -> None:
        super().__init__(topology, key, days)
        self.derivations = topology.new_daily(key)
        self._clock = deepcopy(clocks[key[0]])
        self._extents = {} if topology.is_mock(key) else self._day.extents
        self.firsts = {topic: extent.last + 1 for topic, extent in self._extents.items()}
        """By topic, the offset before which nothing of the day stands."""

    def _is_about(self, source: str, trade_date: int) -> bool:
        return (source, trade_date) == self.key

    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        is_whole = now < self._day.whole_until
        firsts = ((topic, extent.first) for topic, extent in self._extents.items())
        return [(topic, first) for topic, first in firsts if first == LOST or not is_whole]

    def _replay(self, log: ShardLog, kept: Mapping[str, range]) -> None:
        for topic in filter(self._extents.__contains__, self._topology.inputs):
            for batch in self._batches(self._as_sent(log, topic, kept[topic])):
                self._apply(topic, batch)
        self._clock.hear(self.key[1], self.seen)
        for derivation in self.derivations.values():
            derivation.set_clock(*self._clock.span(self.key[1]))
            derivation.needs_rebuild = False

    def _as_sent(self, log: ShardLog, topic: str, kept: range) -> Iterator[Any]:
        extent = self._extents[topic]
        read = self._topology.inputs[topic].read
        every = self._standing(log, topic, range(max(extent.first, kept.start), extent.last + 1))
        if topic in self._topology.stamped and not _is_numbered(SPEC_BY_TOPIC[topic]):
            return by_stamp(every, read)
        if extent.disorder is None:
            return map(itemgetter(0), every)
        start = max(extent.disorder, extent.first, kept.start)
        return by_sequence(self._standing(log, topic, range(start, extent.last + 1)), every, read)

    def _standing(self, log: ShardLog, topic: str, offsets: range) -> Iterator[Entry]:
        source, date = self.key
        retracted = self._day.retracted
        entries = (
            (row, record)
            for row, record in self._read(log, topic, offsets)
            if row.trade_date == date and row.source == source and row.raw_offset > retracted
        )
        for first in islice(entries, 1):
            self.firsts[topic] = min(first[1].offset(), self.firsts[topic])
            yield first
        yield from entries


class TablesRebuild(Rebuild):
    """Of the derivations that span trade dates, from all that Kafka keeps, in its order of arrival."""

    def __init__(
        self,
        topology: Topology,
        key: DayKey,
        days: IndexedDays,
        clocks: Clocks,
        applied: Applied,
        saved: Parts,
    ) -> None:
        """Where older input has expired, it starts from the derivations' `saved` state."""
        super().__init__(topology, key, days)
        self.derivations = topology.new_lasting({})
        self.is_whole = not saved
        self._saved = saved
        self._applied = applied
        self._dates = {source: clock.dates for source, clock in clocks.items()}
        self._retracted = {key: day.retracted for key, day in days.items()}
        self._firsts = [(topic, each.first) for day in days.values() for topic, each in day.extents.items()]

    def _is_about(self, source: str, trade_date: int) -> bool:
        return True

    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        return self._firsts if self.is_whole else ()

    def _replay(self, log: ShardLog, kept: Mapping[str, range]) -> None:
        sources = {source for by_source in self._applied.values() for source in by_source}
        if not self.is_whole:
            sources = {self.key[0]}
            self.derivations = self._topology.new_lasting(self._saved)
            for derivation in self.derivations.values():
                derivation.withdraw(*self.key)
                for source, dates in self._dates.items():
                    derivation.advance(source, dates)
        count = 0
        for source in sorted(sources):
            for topic, rows in self._as_received(log, kept, source):
                self._apply(topic, rows)
                count += len(rows)
                if count > _ROWS_BETWEEN_DRAINS:
                    self._compare()
                    count = 0

    def _as_received(
        self, log: ShardLog, kept: Mapping[str, range], source: str
    ) -> Iterator[tuple[str, list[Any]]]:
        def offsets(topic: str, name: str) -> range:
            return range(kept[topic].start, self._applied.get(topic, {}).get(name, -1) + 1)

        def decoded(topic: str) -> Iterator[tuple[str, Any]]:
            return ((topic, row) for row, _ in self._read(log, topic, offsets(topic, source)))

        def restored() -> Iterator[tuple[str, Any]]:
            for batch in self._batches(log.read(RESTORED.name, offsets(RESTORED.name, RESTORED.name))):
                records = [(each.offset(), each.key() or b"", each.value() or b"") for each in batch]
                for block in self._topology.read_restored(records, lambda *_: None):
                    yield from ((block.topic, row) for row in block.rows if block.topic in topics)

        def stands(entry: tuple[str, Any]) -> bool:
            row = entry[1]
            retracted = self._retracted.get((source, row.trade_date), -1)
            return bool(row.source == source and row.raw_offset > retracted)

        topics = {topic for derivation in self.derivations.values() for topic in derivation.inputs}
        streams = [filter(stands, decoded(topic)) for topic in self._topology.inputs if topic in topics]
        earlier = filter(stands, restored() if RESTORED.name in self._applied else ())
        merged = chain(earlier, heapq.merge(*streams, key=lambda each: each[1].raw_offset))
        for (topic, date), run in groupby(merged, lambda each: (each[0], each[1].trade_date)):
            if not self._topology.is_mock((source, date)):
                yield from ((topic, batch) for batch in self._batches(row for _, row in run))


def _is_numbered(spec: FeedSpec) -> bool:
    return not spec.is_files or spec.files.content == "records"
