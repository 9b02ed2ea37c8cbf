"""Reads a topic's records once for all who want them, and gives each the named tuple that it asked for."""

from collections import namedtuple
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any, NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.bus.catalogue import DECODERS_TOPICS
from nsebus.codec._compact import WIDEST, shape_of
from nsebus.codec.avro import FRAME_SIZE, schema_id_of
from nsebus.codec.compact import compact_reader
from nsebus.codec.rows import RowReader, field_names
from nsebus.codec.schema import ENVELOPE, Schema
from nsebus.derived.rows import OTHER_NAMES

SchemaById = Callable[[int], Schema]

_ALWAYS_READ = ("source", "trade_date", "sequence", "ts_recv", "raw_offset", "late", "ts_event")
_READ_IF_THERE = ("master_rows",)
_REST = "fields"


class Block(NamedTuple):
    """Consecutive rows of one topic and source, with their Kafka offsets."""

    topic: str
    rows: list[Any]
    offsets: Sequence[int]


class InputTopic:
    """One topic, as rows that hold every field that the processor or a derivation wants."""

    def __init__(self, topic: str, row_classes: Collection[Any], schema_by_id: SchemaById) -> None:
        self._topic, self._schema_by_id = DECODERS_TOPICS[topic], schema_by_id
        declared, other_names = field_names(self._topic.schema or {}), OTHER_NAMES.get(topic, {})
        self._rest = declared[len(ENVELOPE) :]
        self._wanted = {each: [other_names.get(name, name) for name in each._fields] for each in row_classes}
        names = [*_ALWAYS_READ, *(name for name in _READ_IF_THERE if name in declared)]
        for wanted in self._wanted.values():
            names += [*wanted, *self._rest] if _REST in wanted else wanted
        self._names = list(dict.fromkeys(names))
        whole = next((each for each in row_classes if set(names) == set(self._wanted[each])), None)
        if whole:
            self._names = self._wanted[whole]
        self._row_class: Any = whole or namedtuple("Row", self._names)
        self._is_compact = _REST not in names and len(self._names) <= WIDEST
        self._readers: dict[bytes, Callable[[bytes], Any]] = {}

    def read(self, value: bytes) -> Any:
        """Raises DataError for a record that no decoder wrote."""
        return self._reader(value[:FRAME_SIZE])(value)

    def read_all(
        self, offsets: Sequence[int], values: Sequence[bytes], on_stray: Callable[[str, int, DataError], None]
    ) -> tuple[list[Any], Sequence[int]]:
        """The rows, and their offsets."""
        with suppress(DataError):  # nearly always they share a schema, and none is a stray
            if values and all(map(bytes.startswith, values, repeat(frame := values[0][:FRAME_SIZE]))):
                return list(map(self._reader(frame), values)), offsets
        rows, kept = [], []
        for offset, value in zip(offsets, values, strict=True):
            try:
                rows.append(self.read(value))
                kept.append(offset)
            except DataError as error:
                on_stray(self._topic.name, offset, error)
        return rows, kept

    def _reader(self, frame: bytes) -> Callable[[bytes], Any]:
        """Of the records that start with these five bytes."""
        if frame not in self._readers:
            schema = self._schema_by_id(schema_id_of(frame))
            if not self._topic.accepts(schema):
                raise DataError(Reason.BAD_FRAME, "it has the schema of another topic")
            self._readers[frame] = (
                compact_reader(schema, self._names, shape_of(self._row_class._fields))
                if self._is_compact
                else RowReader(schema, self._names, row_class=self._row_class).read
            )
        return self._readers[frame]

    def convert(self, rows: list[Any], row_class: Any) -> list[Any]:
        if row_class is self._row_class:
            return rows
        places = [self._names.index(name) for name in self._wanted[row_class]]
        if self._is_compact:
            return shape_of(row_class._fields).pick(rows, places)
        if _REST in row_class._fields:
            rest = [(name, self._names.index(name)) for name in self._rest]
            made = (row_class._make(row[at] for at in places) for row in rows)
            return [
                each._replace(fields={name: row[at] for name, at in rest})
                for each, row in zip(made, rows, strict=True)
            ]
        return [row_class._make(row[at] for at in places) for row in rows]
