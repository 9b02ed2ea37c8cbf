"""What the gateway keeps in memory of a topic, other than bars."""

import heapq
from bisect import bisect_right
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice
from typing import Generic, Protocol, TypeVar

from nsebus.gateway.records import Filter, Record

T = TypeVar("T", bound=Hashable)


class NameIndex(Generic[T]):
    """From the names of instruments or symbols to whatever has them."""

    def __init__(self) -> None:
        self.members: dict[str | None, set[T]] = {}

    def add(self, name: str | None, member: T) -> None:
        if name is not None:
            self.members.setdefault(name, set()).add(member)

    def remove(self, name: str | None, member: T) -> None:
        if name in self.members:
            self.members[name].discard(member)
            if not self.members[name]:
                del self.members[name]

    def find(self, names: Iterable[str | None]) -> set[T]:
        return set[T]().union(*filter(None, map(self.members.get, names)))


class Store(Protocol):
    def __len__(self) -> int: ...

    def apply(self, record: Record) -> Record | None:
        """Takes in a topic's next record, and gives what sockets must be told, if anything."""

    def select(self, wanted: Filter, after: str = "") -> Iterator[Record]:
        """In order of their keys. The store may change meanwhile: a key gives its value of the moment."""


class TopicTable:
    """Each key's current value on a compacted topic."""

    def __init__(self) -> None:
        self.sources: set[str | None] = set()
        """All that have had a record here."""
        self._records: dict[str, Record] = {}
        self._sorted_keys: list[str] | None = None
        self._by_instrument: NameIndex[str] = NameIndex()
        self._by_symbol: NameIndex[str] = NameIndex()

    def __len__(self) -> int:
        return len(self._records)

    def apply(self, record: Record) -> Record | None:
        former = self._records.get(record.key)
        if record.value is None:  # a tombstone has only a key, so its names are the former value's
            self._remove(former)
            return former and former._replace(value=None, partition=record.partition, offset=record.offset)
        if not former or former.instrument != record.instrument or former.symbol != record.symbol:
            self._remove(former)
            self._by_instrument.add(record.instrument, record.key)
            self._by_symbol.add(record.symbol, record.key)
            self._sorted_keys = None
        self.sources.add(record.source)
        self._records[record.key] = record
        return record

    def select(self, wanted: Filter, after: str = "") -> Iterator[Record]:
        if wanted.has_names:
            keys = sorted(self._by_instrument.find(wanted.instruments) | self._by_symbol.find(wanted.symbols))
        else:
            self._sorted_keys = self._sorted_keys or sorted(self._records)
            keys = self._sorted_keys
        for key in islice(keys, bisect_right(keys, after), None):
            record = self._records.get(key)
            if record and wanted.takes_source(record.source):
                yield record

    def _remove(self, record: Record | None) -> None:
        if record:
            del self._records[record.key]
            self._by_instrument.remove(record.instrument, record.key)
            self._by_symbol.remove(record.symbol, record.key)


class Newest(TopicTable):
    """The newest announcements, whose keys sort by time."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self.dropped_through = ""
        """The greatest key that had to make room."""
        self._limit = limit
        self._oldest_first: list[str] = []

    def apply(self, record: Record) -> Record:
        super().apply(record)
        heapq.heappush(self._oldest_first, record.key)
        while len(self) > self._limit:
            oldest = heapq.heappop(self._oldest_first)
            self._remove(self._records.get(oldest))
            self.dropped_through = max(self.dropped_through, oldest)
        return record

    def withdraw(self, is_withdrawn: Callable[[Record], bool]) -> None:
        for record in list(filter(is_withdrawn, self._records.values())):
            self._remove(record)
