"""A topic's records as tables: their columns, their order in a file, and how a key's versions combine."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.avro.schema import RAW_OFFSET, SOURCE, TRADE_DATE, TS_RECV, column
from nsebus.base.clock import to_date
from nsebus.bus.catalogue import is_table
from nsebus.bus.day_index import SourceDay
from nsebus.bus.topic import Topic
from nsebus.reader.arrow import ArrowTable, TableMaker
from nsebus.reader.decoding import Row

KEY = "key"
"""The column that a table's files have beside its fields."""
_NO_NAME = "\U0010ffff"
_NO_TIME = 2**63 - 1
"""A null sorts last, as in Arrow."""
_RAW_FIELDS = [
    SOURCE,
    TRADE_DATE,
    TS_RECV,
    RAW_OFFSET,
    column("header", "bytes", "The raw record's header"),
    column("data", "bytes", "NSE's bytes"),
]


class Columns:
    """Of one topic. A bar's tombstone is a row with only the columns that a file is sorted by."""

    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        fields = topic.schema["fields"] if topic.schema else _RAW_FIELDS
        keys = [column(KEY, "string", "Kafka's key")] * is_table(topic)
        self.make_table = TableMaker({"fields": [*fields, *keys]})
        self.schema = self.make_table.schema
        self.names: list[str] = self.schema.names
        self.name = self._first_of("instrument", "symbol", "source")
        self.time = self._first_of("start", "ts_event", "known_at", "trade_date")
        self.order = list(dict.fromkeys(("source", self.name, self.time)))
        self.has_versions = topic.schema_name == "bar"

    def _first_of(self, *names: str) -> str:
        return next(name for name in names if name in self.names)

    def tombstone(self, source: str, name: str, time: int) -> Row:
        return tuple(map({"source": source, self.name: name, self.time: time}.get, self.names))

    def from_file(self, table: ArrowTable, day: SourceDay) -> ArrowTable:
        """With the trade date, which is in the path, and nulls for the columns that were added since."""
        held = dict(zip(table.column_names, table.columns, strict=True))
        if "trade_date" not in held:
            held["trade_date"] = pa.repeat(pa.scalar(to_date(day.trade_date), pa.date32()), len(table))
        arrays = [held[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in self.schema]
        return pa.Table.from_arrays(arrays, schema=self.schema)

    def concatenate(self, tables: Iterable[ArrowTable]) -> ArrowTable:
        return pa.concat_tables([self.schema.empty_table(), *tables])

    def combine(self, tables: Iterable[ArrowTable]) -> ArrowTable:
        """Tables, oldest first, in the order of a file. Of a key's versions only the last stays."""
        table = (
            self.concatenate(tables).combine_chunks().sort_by([(name, "ascending") for name in self.order])
        )
        if not (self.has_versions and len(table)):
            return table
        differs = reduce(pc.or_, (pc.not_equal(table[name][:-1], table[name][1:]) for name in self.order))
        return table.filter(pa.chunked_array([*differs.chunks, [True]], pa.bool_()))

    def without_tombstones(self, table: ArrowTable) -> ArrowTable:
        return table.filter(table["trade_date"].is_valid()) if table["trade_date"].null_count else table

    def merge(self, series: Sequence[Iterator[ArrowTable]]) -> Iterator[ArrowTable]:
        """One day's series of tables, oldest first and each in the order of a file, as one."""
        if len(series) < 2:
            return (table for each in series for table in each if len(table))
        half = len(series) // 2
        return self._merge_two(self.merge(series[:half]), self.merge(series[half:]))

    def _merge_two(self, older: Iterator[ArrowTable], newer: Iterator[ArrowTable]) -> Iterator[ArrowTable]:
        """It holds one table of each at a time."""
        old = next(older, None)
        new = next(newer, None)
        while old is not None and new is not None:
            name, time = min(self._rank(each, len(each) - 1) for each in (old, new))
            of_old = self._count_until(old, (name, time))
            may_tie = of_old == len(old) and not self.has_versions  # the next older row may rank the same
            of_new = self._count_until(new, (name, time - may_tie))
            yield self.combine([old[:of_old], new[:of_new]])
            old = old[of_old:] if of_old < len(old) else next(older, None)
            new = new[of_new:] if of_new < len(new) else next(newer, None)
        for table, rest in ((old, older), (new, newer)):
            if table is not None:
                yield table
                yield from rest

    def _count_until(self, table: ArrowTable, rank: tuple[str, int]) -> int:
        return bisect_right(range(len(table)), rank, key=partial(self._rank, table))

    def _rank(self, table: ArrowTable, row: int) -> tuple[str, int]:
        name = table[self.name][row].as_py()
        time = table[self.time][row].value
        return _NO_NAME if name is None else name, _NO_TIME if time is None else time
