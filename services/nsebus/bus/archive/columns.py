"""A topic's records as tables: their columns, their order in a file, and how a key's versions combine."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.clock import to_date
from nsebus.bus.archive.formats import SourceDay
from nsebus.bus.catalogue import DECODED
from nsebus.bus.notices import GAP
from nsebus.bus.reader.arrow import TableMaker
from nsebus.bus.reader.decoding import Row
from nsebus.bus.topic import Topic

NO_NAME, NO_TIME = "\U0010ffff", 2**63 - 1
"""What a null sorts as: last, as in Arrow."""


def is_archived(topic: Topic) -> bool:
    """The other derived topics are kept for ever, and their keys move from one trade date to another."""
    return topic.name in DECODED or topic.name == GAP.name or topic.schema_name == "bar"


class Columns:
    """Of one topic. A tombstone is a row with only the columns that a file is sorted by."""

    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        self.make_table = TableMaker(topic.schema or {})
        self.schema = self.make_table.schema
        self.names: list[str] = self.schema.names
        self.name = self._first_of("instrument", "symbol", "source")
        self.time = self._first_of("start", "ts_event", "known_at", "trade_date")
        self.order = [self.name, self.time]
        self.has_versions = topic.compacted and is_archived(topic)

    def _first_of(self, *names: str) -> str:
        return next(name for name in names if name in self.names)

    def tombstone(self, name: str, time: int) -> Row:
        return tuple({self.name: name, self.time: time}.get(column) for column in self.names)

    def rank(self, table: Any, row: int) -> tuple[str, int]:
        """A row's place in the order of a file."""
        name, time = table[self.name][row].as_py(), table[self.time][row].value
        return NO_NAME if name is None else name, NO_TIME if time is None else time

    def from_file(self, table: Any, day: SourceDay) -> Any:
        """With the trade date, which is in the path, and nulls for the columns that were added since."""
        held = dict(zip(table.column_names, table.columns, strict=True))
        held["trade_date"] = pa.repeat(pa.scalar(to_date(day.trade_date), pa.date32()), len(table))
        arrays = [held[f.name] if f.name in held else pa.nulls(len(table), f.type) for f in self.schema]
        return pa.Table.from_arrays(arrays, schema=self.schema)

    def combine(self, tables: Iterable[Any]) -> Any:
        """One day's tables, oldest first, in the order of a file. Of a key's versions only the last stays."""
        table = pa.concat_tables([self.schema.empty_table(), *tables])
        table = table.take(pc.sort_indices(table, [(name, "ascending") for name in self.order]))  # stable
        if not (self.has_versions and len(table)):
            return table
        differs = pc.or_(*(pc.not_equal(table[name][:-1], table[name][1:]) for name in self.order))
        is_last = pa.chunked_array([*differs.chunks, [True]], pa.bool_())
        return table.filter(pc.and_(is_last, table["source"].is_valid()))
