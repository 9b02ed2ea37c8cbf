"""What the gateway keeps in memory of a topic, other than bars."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Protocol

from nsebus.gateway.names import NameIndex
from nsebus.gateway.records import Filter, Record


class Store(Protocol):
    def __len__(self) -> int: ...

    def apply(self, record: Record) -> Record | None:
        """Takes in a topic's next record, and gives what sockets must be told, if anything."""

    def select(self, wanted: Filter) -> Iterator[Record]:
        """The store may change while this is read, and each key then gives its value of the moment."""


class Table:
    """Each key's current value on a compacted topic."""

    def __init__(self) -> None:
        self._records: dict[str, Record] = {}
        self._by_instrument: NameIndex[str] = NameIndex()
        self._by_symbol: NameIndex[str] = NameIndex()

    def __len__(self) -> int:
        return len(self._records)

    def apply(self, record: Record) -> Record | None:
        key, former = record.key, self._records.get(record.key)
        keeps_names = former and (former.instrument, former.symbol) == (record.instrument, record.symbol)
        if former and not keeps_names:
            self._by_instrument.remove(former.instrument, key)
            self._by_symbol.remove(former.symbol, key)
        if record.value is None:  # a tombstone has only a key, so its names are the former value's
            self._records.pop(key, None)
            return former._replace(value=None) if former else None
        if not keeps_names:
            self._by_instrument.add(record.instrument, key)
            self._by_symbol.add(record.symbol, key)
        self._records[key] = record
        return record

    def select(self, wanted: Filter) -> Iterator[Record]:
        named = self._by_instrument.find(wanted.instruments) | self._by_symbol.find(wanted.symbols)
        for key in sorted(named) if wanted.has_names else list(self._records):
            if (record := self._records.get(key)) and wanted.source in (None, record.source):
                yield record


class Newest:
    """The newest records of a topic that has one partition and is not compacted."""

    def __init__(self, limit: int) -> None:
        self.dropped_through: str | None = None
        """The key of the last record that had to make room."""
        self._records: deque[Record] = deque()
        self._limit = limit

    def __len__(self) -> int:
        return len(self._records)

    def apply(self, record: Record) -> Record:
        self._records.append(record)
        if len(self._records) > self._limit:
            self.dropped_through = self._records.popleft().key
        return record

    def select(self, wanted: Filter) -> Iterator[Record]:
        return filter(wanted.takes, list(self._records))

    def withdraw(self, is_withdrawn: Callable[[Record], bool]) -> None:
        self._records = deque(record for record in self._records if not is_withdrawn(record))
