"""A rebuild: new derivations are given what Kafka keeps, and their records are compared with those published.

`run` shares nothing with the shard, so it has a thread of its own while live records keep flowing.
"""

import heapq
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from copy import deepcopy
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any, Protocol, TypeVar

from nsebus.base.errors import DataError
from nsebus.derived.derivation import DailyDerivation, Derivation, Record, SourceDates
from nsebus.feeds.catalogue import SPEC_BY_TOPIC
from nsebus.feeds.spec import FeedSpec
from nsebus.processors.clock import Seen, SourceClock
from nsebus.processors.day_index import LOST, DayKey, IndexedDay
from nsebus.processors.rebuilding.ordering import Entry, KafkaRecord, by_sequence, by_stamp
from nsebus.processors.rebuilding.queue import Scope
from nsebus.processors.topology import Topology

Changes = dict[tuple[str, str], Record | None]
"""By table and key. None is a tombstone."""
Item = TypeVar("Item")

_BATCH_ROWS = 512
_ROWS_BETWEEN_DRAINS = 50_000


class Log(Protocol):
    """The shard's partition of any topic, which is named without its prefix."""

    def kept(self, topics: Iterable[str]) -> Mapping[str, range]: ...

    def read(self, topic: str, offsets: range) -> Iterator[KafkaRecord]:
        """The committed records."""


class CancelledError(Exception):
    """The shard no longer wants the rebuild."""


class Rebuild(ABC):
    """What the two kinds have in common."""

    derivations: Mapping[str, Derivation]

    def __init__(self, topology: Topology, scope: Scope, day: IndexedDay) -> None:
        self.scope, self._topology, self._day = scope, topology.copy(), deepcopy(day)
        self.is_refused = self.is_cancelled = False
        self.seen = Seen(day.retracted)
        """What it has read of the day, for the source's clock."""
        self.changes: Changes = {}
        self.later: list[tuple[str, list[Any]]] = []
        """The rows that the shard has applied meanwhile."""
        self.overwritten: set[tuple[str, str]] = set()
        """The keys that the shard has published meanwhile."""
        self._published: dict[str, dict[str, tuple[int, bytes]]] = {}
        """By table and key, the version and the value."""
        self._remade: dict[str, set[str]] = {}
        self.give_way: Callable[[], object] = lambda: None
        """Called often while it runs, and may block."""

    def run(self, log: Log, now: int) -> None:
        """It is refused if input that it needs has expired: right records would be replaced with wrong."""
        tables = self._topology.tables_of(self.scope.is_daily)
        kept = log.kept([*self._topology.inputs, *tables])
        self.is_refused = any(first < kept[topic].start for topic, first in self._needed(now))
        if not self.is_refused:
            for table in tables:
                self._published[table] = self._read_table(log, table, kept[table])
                self._remade[table] = set()
            self._replay(log, kept)
            self._compare()
            for table, published in self._published.items() if self.is_whole else ():
                self.changes.update({(table, key): None for key in published.keys() - self._remade[table]})

    def catch_up(self) -> None:
        """Called by the shard, just before it takes over the derivations."""
        for table, key in self.overwritten - self.changes.keys():
            if key in self._published[table]:
                self.changes[table, key] = self._topology.outputs[table].read(self._published[table][key][1])
            elif self.is_whole:
                self.changes[table, key] = None
        for topic, rows in self.later:
            self._apply(topic, rows)

    def published(self, table: str, key: str) -> tuple[int, bytes] | None:
        """The version and the value that it found."""
        return self._published[table].get(key)

    @abstractmethod
    def follows(self, key: DayKey) -> bool:
        """Whether it needs that day's new rows."""

    @property
    def is_whole(self) -> bool:
        """Whether it starts from nothing, so that a published key which it does not make should not exist."""
        return True

    @abstractmethod
    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        """Offsets that Kafka must still keep, with their topics."""

    @abstractmethod
    def _replay(self, log: Log, kept: Mapping[str, range]) -> None: ...

    def _apply(self, topic: str, rows: list[Any]) -> None:
        if (rows[0].source, rows[0].trade_date) == self.scope[1:]:
            self._topology.observe(self.seen, topic, rows)
        self._topology.apply(self.derivations.values(), topic, rows)

    def _batches(self, items: Iterable[Item]) -> Iterator[list[Item]]:
        """Between them it gives way to live records, and stops if it is no longer wanted."""
        rest = iter(items)
        while batch := list(islice(rest, _BATCH_ROWS)):
            self.give_way()
            if self.is_cancelled:
                raise CancelledError
            yield batch

    def _read_table(self, log: Log, table: str, kept: range) -> dict[str, tuple[int, bytes]]:
        is_daily, source, date = self.scope
        start = self._day.outputs_from.get(table, 0) if is_daily else 0
        offsets = range(start, kept.stop) if kept.start <= start <= kept.stop else kept
        header, found = self._topology.outputs[table].header, dict[str, tuple[int, bytes]]()
        for batch in self._batches(log.read(table, offsets)):
            for key, value in {record.key(): record.value() for record in batch}.items():
                name = (key or b"").decode(errors="replace")
                if value is None:
                    found.pop(name, None)
                    continue
                try:
                    its_source, its_date, version = header(value)
                except DataError:
                    continue
                if version is not None and (not is_daily or (its_date == date and its_source == source)):
                    found[name] = version, value
        return found

    def _compare(self) -> None:
        outputs, changes = self._topology.outputs, self.changes
        for derivation in self.derivations.values():
            for table, key, record in chain.from_iterable(self._batches(derivation.drain())):
                self._remade[table].add(key)
                old = self._published[table].get(key)
                if outputs[table].write(record, old[0]) == old[1] if old and record else not (old or record):
                    changes.pop((table, key), None)
                else:
                    changes[table, key] = record

    def _read(self, log: Log, topic: str, offsets: range) -> Iterator[tuple[list[Any], list[KafkaRecord]]]:
        """Rows, with their records. The shard counted any stray when it first came."""
        for batch in self._batches(log.read(topic, offsets)):
            values = [record.value() or b"" for record in batch]
            rows, places = self._topology.inputs[topic].read_all(range(len(batch)), values, lambda *_: None)
            yield rows, batch if len(rows) == len(batch) else [batch[place] for place in places]


class DayRebuild(Rebuild):
    """Of one source's trade date, for its daily derivations."""

    derivations: dict[str, DailyDerivation]

    def __init__(self, topology: Topology, scope: Scope, day: IndexedDay, clock: SourceClock) -> None:
        super().__init__(topology, scope, day)
        self.derivations = topology.new_daily(scope[1:])
        self._clock = deepcopy(clock)
        self._is_mock = topology.is_mock(scope[1:])
        self.firsts = {topic: extent.last + 1 for topic, extent in day.extents.items()}
        """By topic, the offset before which nothing of the day stands."""

    def follows(self, key: DayKey) -> bool:
        return key == self.scope[1:]

    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        extents = {} if self._is_mock else self._day.extents
        is_whole = now < self._day.whole_until
        return [(topic, each.first) for topic, each in extents.items() if each.first == LOST or not is_whole]

    def _replay(self, log: Log, kept: Mapping[str, range]) -> None:
        for topic in self._topology.inputs:
            if topic in self._day.extents and not self._is_mock:
                for batch in self._batches(self._as_sent(log, topic, kept[topic])):
                    self._apply(topic, batch)
        if self._is_mock:
            self.firsts = {}
        self._clock.hear(self.scope.trade_date, self.seen)
        for derivation in self.derivations.values():
            derivation.set_clock(*self._clock.span(self.scope.trade_date))
            derivation.needs_rebuild = False

    def _as_sent(self, log: Log, topic: str, kept: range) -> Iterator[Any]:
        extent, read = self._day.extents[topic], self._topology.inputs[topic].read
        every = self._standing(log, topic, range(max(extent.first, kept.start), extent.last + 1))
        if topic in self._topology.stamped and not _is_numbered(SPEC_BY_TOPIC[topic]):
            return by_stamp(every, read)
        if extent.disorder is None:
            return map(itemgetter(0), every)
        start = max(extent.disorder, extent.first, kept.start)
        return by_sequence(self._standing(log, topic, range(start, extent.last + 1)), every, read)

    def _standing(self, log: Log, topic: str, offsets: range) -> Iterator[Entry]:
        (_, source, date), retracted = self.scope, self._day.retracted
        for rows, records in self._read(log, topic, offsets):
            entries = [
                (row, record)
                for row, record in zip(rows, records, strict=True)
                if row.trade_date == date and row.source == source and row.raw_offset > retracted
            ]
            if entries:
                self.firsts[topic] = min(entries[0][1].offset(), self.firsts[topic])
                yield from entries


class TablesRebuild(Rebuild):
    """Of the derivations that span trade dates, from all that Kafka keeps, in its order of arrival."""

    def __init__(
        self,
        topology: Topology,
        scope: Scope,
        days: Mapping[DayKey, IndexedDay],
        applied: Mapping[str, Mapping[str, int]],
        start_from: Callable[[], tuple[Mapping[str, Derivation], Mapping[str, SourceDates]]] | None,
    ) -> None:
        """`start_from` gives a copy of the shard's derivations and dates, where older input has expired."""
        super().__init__(topology, scope, days[scope[1:]])
        self._start_from, self._applied = start_from, applied
        self._retracted = {key: day.retracted for key, day in days.items()}
        self._firsts = [(topic, each.first) for day in days.values() for topic, each in day.extents.items()]

    def follows(self, key: DayKey) -> bool:
        return True

    @property
    def is_whole(self) -> bool:
        return self._start_from is None

    def _needed(self, now: int) -> Iterable[tuple[str, int]]:
        return self._firsts if self.is_whole else ()

    def _replay(self, log: Log, kept: Mapping[str, range]) -> None:
        self.derivations, dates = (
            self._start_from() if self._start_from else (self._topology.new_lasting(), {})
        )
        sources = {source for by_source in self._applied.values() for source in by_source}
        for derivation in self.derivations.values() if self._start_from else ():
            derivation.withdraw(*self.scope[1:])
            sources = {self.scope.source}
            for source, own in dates.items():
                derivation.advance(source, own)
        topics = {topic for derivation in self.derivations.values() for topic in derivation.inputs}
        count = 0
        for source in sorted(sources):
            for topic, rows in self._as_received(log, kept, topics, source):
                self._apply(topic, rows)
                if (count := count + len(rows)) > _ROWS_BETWEEN_DRAINS:
                    self._compare()
                    count = 0

    def _as_received(
        self, log: Log, kept: Mapping[str, range], topics: Container[str], source: str
    ) -> Iterator[tuple[str, list[Any]]]:
        def standing(topic: str) -> Iterator[tuple[str, Any]]:
            offsets = range(kept[topic].start, self._applied.get(topic, {}).get(source, -1) + 1)
            for row in chain.from_iterable(rows for rows, _ in self._read(log, topic, offsets)):
                if row.source == source and row.raw_offset > self._retracted.get(
                    (source, row.trade_date), -1
                ):
                    yield topic, row

        streams = [standing(topic) for topic in self._topology.inputs if topic in topics]
        merged = heapq.merge(*streams, key=lambda each: each[1].raw_offset)
        for (topic, date), run in groupby(merged, lambda each: (each[0], each[1].trade_date)):
            if not self._topology.is_mock((source, date)):
                yield from ((topic, batch) for batch in self._batches(row for _, row in run))


def _is_numbered(spec: FeedSpec) -> bool:
    return not spec.is_files or spec.files.content == "records"
