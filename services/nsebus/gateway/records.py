"""A record as the gateway holds it, and the filters that choose records."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import NamedTuple


class Record(NamedTuple):
    """A Kafka record that is still in Avro, with the fields that the gateway goes by."""

    key: str
    value: bytes | None
    """None for a tombstone."""
    instrument: str | None = None
    symbol: str | None = None
    source: str | None = None
    trade_date: int = 0
    """In days since 1970."""
    raw_offset: int = 0
    description: str | None = None
    partition: int = 0
    offset: int = 0


class Filter(NamedTuple):
    """Takes these instruments and those of these symbols, or all if none is named."""

    instruments: frozenset[str] = frozenset()
    symbols: frozenset[str] = frozenset()
    sources: frozenset[str] | None = None
    """None takes every source."""

    @property
    def has_names(self) -> bool:
        return bool(self.instruments or self.symbols)

    def takes_source(self, source: str | None) -> bool:
        return self.sources is None or source in self.sources


class RecordBatch:
    """Records that came from Kafka together, indexed once for all who choose from them."""

    def __init__(self, records: list[Record]) -> None:
        self._records = records
        self._selected: dict[Filter, list[Record]] = {}

    @cached_property
    def by_instrument(self) -> Mapping[str | None, list[Record]]:
        index = defaultdict(list)
        for record in self._records:
            index[record.instrument].append(record)
        return index

    @cached_property
    def by_symbol(self) -> Mapping[str | None, list[Record]]:
        index = defaultdict(list)
        for record in self._records:
            if record.symbol or record.value:
                index[record.symbol].append(record)
            else:  # a tombstone's key has only the instrument's name, which starts with its symbol
                name = record.instrument or ""
                for length in range(len(name)):
                    index[name[: length + 1]].append(record)
        return index

    def select(self, wanted: Filter) -> list[Record]:
        """In each partition's order. A tombstone whose source is unknown is taken."""
        if wanted not in self._selected:
            records = self._named(wanted) if wanted.has_names else self._records
            if wanted.sources is not None:
                records = [each for each in records if each.source in wanted.sources or not each.source]
            self._selected[wanted] = records
        return self._selected[wanted]

    def _named(self, wanted: Filter) -> list[Record]:
        groups = []
        if wanted.instruments:
            groups += [self.by_instrument[name] for name in self.by_instrument.keys() & wanted.instruments]
        if wanted.symbols:
            groups += [self.by_symbol[name] for name in self.by_symbol.keys() & wanted.symbols]
        if len(groups) == 1:
            return groups[0]
        records = chain.from_iterable(groups)
        return in_order(set(records) if wanted.symbols else records)  # a record may have two of the names


def in_order(records: Iterable[Record]) -> list[Record]:
    """Each partition's records as Kafka has them."""
    return sorted(records, key=attrgetter("offset"))


class Refusal(Exception):
    """A request that will not be answered. Its text is the cause, then the remedy."""

    def __init__(self, status: int, detail: str, **more: object) -> None:
        super().__init__(detail)
        self.more = more
        self.status = status
