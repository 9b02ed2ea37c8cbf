"""A job's derivations, and how the topics that they read and write are decoded and encoded. No state."""

import json
from collections import namedtuple
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import groupby, repeat
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Protocol

from pydantic import TypeAdapter

from nsebus.avro._compact import WIDEST, CompactReader, runs, shape_of
from nsebus.avro.framing import FRAME_SIZE, schema_id_of
from nsebus.avro.rows import Planner, Readers, RowReader, RowWriter, field_names
from nsebus.avro.schema import ENVELOPE, Schema
from nsebus.base.calendar import is_mock_day
from nsebus.base.clock import to_date
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Settings
from nsebus.bus.catalogue import DECODERS_TOPICS
from nsebus.bus.derived import RESTORED
from nsebus.core.jobs import Job
from nsebus.derived.derivation import DailyDerivation, Derivation, PreviousClose, Record, Table
from nsebus.derived.identity.derivation import Links
from nsebus.derived.packing import unpack
from nsebus.derived.rows import OTHER_NAMES

DayKey = tuple[str, int]
"""A source and a trade date."""
Parts = dict[str, bytes]
"""Saved state, in named pieces."""
OnStray = Callable[[str, int, DataError], None]
"""Hears the topic, offset and fault of a record that is passed over."""

_ALWAYS_READ = ("source", "trade_date", "sequence", "ts_recv", "raw_offset", "late", "ts_event")
_READ_IF_THERE = ("master_rows",)
_REST = "fields"
_HEADER = ("source", "trade_date", "version")
_RAW_OFFSET = attrgetter("raw_offset")


class SchemaLookup(Protocol):
    def id_of(self, topic: str, /) -> int: ...

    def by_id(self, schema_id: int, /) -> Schema: ...


class Block(NamedTuple):
    """Consecutive rows of one topic, with their Kafka offsets."""

    topic: str
    rows: list[Any]
    offsets: Sequence[int]

    @property
    def day(self) -> DayKey:
        return self.rows[0].source, self.rows[0].trade_date

    def by(self, field: str) -> Iterator["Block"]:
        """In runs that have one value of the field."""
        start = 0
        for rows in runs(self.rows, field):
            yield Block(self.topic, rows, self.offsets[start : start + len(rows)])
            start += len(rows)


class _ArchivedDay(NamedTuple):
    source: str
    trade_date: int


_ARCHIVED_DAY = TypeAdapter(_ArchivedDay)


class InputTopic:
    """Reads a topic's records once for all who want them, and gives each the named tuple it asked for."""

    def __init__(self, topic: str, row_classes: Collection[Any], schemas: SchemaLookup) -> None:
        self._topic = DECODERS_TOPICS[topic]
        self._schemas = schemas
        declared = field_names(self._topic.schema or {})
        other_names = OTHER_NAMES.get(topic, {})
        self._rest = declared[len(ENVELOPE) :]
        self._wanted = {each: [other_names.get(name, name) for name in each._fields] for each in row_classes}
        names = [*_ALWAYS_READ, *(name for name in _READ_IF_THERE if name in declared)]
        for wanted in self._wanted.values():
            names += [*wanted, *self._rest] if _REST in wanted else wanted
        whole = next((each for each in row_classes if set(names) == set(self._wanted[each])), None)
        self._names = self._wanted[whole] if whole else list(dict.fromkeys(names))
        self._row_class: Any = whole or namedtuple("Row", self._names)
        self._is_compact = _REST not in names and len(self._names) <= WIDEST
        self._readers = Readers(self._new_reader)
        self.read = self._readers.read
        """Raises DataError for a record that no decoder wrote."""

    def read_all(self, offsets: Sequence[int], values: Sequence[bytes], on_stray: OnStray) -> Block:
        with suppress(DataError):  # nearly always they share a schema, and none is a stray
            frame = values[0][:FRAME_SIZE] if values else b""
            if values and all(map(bytes.startswith, values, repeat(frame))):
                return Block(self._topic.name, list(map(self._readers.of(frame), values)), offsets)
        rows = {}
        for offset, value in zip(offsets, values, strict=True):
            try:
                rows[offset] = self.read(value)
            except DataError as error:
                on_stray(self._topic.name, offset, error)
        return Block(self._topic.name, list(rows.values()), list(rows))

    def convert(self, rows: list[Any], row_class: Any) -> list[Any]:
        if row_class is self._row_class:
            return rows
        places = [self._names.index(name) for name in self._wanted[row_class]]
        if self._is_compact:
            return shape_of(row_class._fields).pick(rows, places)
        made = [row_class._make(row[at] for at in places) for row in rows]
        if _REST not in row_class._fields:
            return made
        rest = [(name, self._names.index(name)) for name in self._rest]
        return [
            each._replace(fields={name: row[at] for name, at in rest})
            for each, row in zip(made, rows, strict=True)
        ]

    def _new_reader(self, value: bytes) -> Callable[[bytes], Any]:
        schema = self._schemas.by_id(schema_id_of(value))
        if not self._topic.accepts(schema):
            raise DataError(Reason.BAD_FRAME, "it has the schema of another topic")
        if self._is_compact:
            return CompactReader(
                Planner().record(schema, self._names), shape_of(self._row_class._fields)
            ).read
        return RowReader(schema, self._names, row_class=self._row_class).read


class OutputTopic:
    """Writes one table's records, and reads them back for a rebuild to compare."""

    def __init__(self, table: Table, schemas: SchemaLookup) -> None:
        self._fields = field_names(table.schema) if table.schema else ()

        def readers_of(names: Sequence[str]) -> Readers:
            return Readers(lambda value: RowReader(schemas.by_id(schema_id_of(value)), names).read)

        self._headers = readers_of(_HEADER)
        self._records = readers_of(self._fields[:-1])
        self.write: Callable[[Any, tuple[int]], bytes] = _as_json
        """Takes a record, and its version in a tuple."""
        if table.schema:
            self.write = RowWriter(table.schema, schemas.id_of(table.name)).write

    def header(self, value: bytes) -> Any:
        """Its source, trade date and version. Raises DataError for a record that no processor wrote."""
        if self._fields:
            return self._headers.read(value)
        try:
            return itemgetter(*_HEADER)(json.loads(value))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise DataError(Reason.BAD_FRAME, "it is not the JSON that a processor writes") from None

    def read(self, value: bytes) -> Record:
        """What `write` was given."""
        if not self._fields:
            return dict(json.loads(value))
        return tuple(self._records.read(value))


def _as_json(record: dict[str, Any], version: tuple[int]) -> bytes:
    return json.dumps(record | {"version": version[0]}).encode()


class Topology:
    """For one shard, and one thread."""

    def __init__(self, job: Job, number: int, settings: Settings, schemas: SchemaLookup) -> None:
        self.job = job
        self.number = number
        self.settings = settings
        self._schemas = schemas
        self._daily = [each for each in job.derivations if issubclass(each, DailyDerivation)]
        self._lasting = [each for each in job.derivations if not issubclass(each, DailyDerivation)]
        self.inputs = {
            topic: InputTopic(
                topic, [each.inputs[topic] for each in job.derivations if topic in each.inputs], schemas
            )
            for topic in (*job.notices, *job.topics)
        }
        self.outputs = {table.name: OutputTopic(table, schemas) for table in job.tables(settings)}
        self.daily_inputs = {topic for each in self._daily for topic in each.inputs}
        self.stamped = {
            topic for each in self._daily for topic, row in each.inputs.items() if "ts_event" in row._fields
        }
        """The topics whose stamps are the market's time."""
        self.is_mock = lru_cache(maxsize=256)(self._is_mock)
        self.previous_close: PreviousClose = Links(settings).previous_close
        """What its daily derivations ask. A shard puts that of its own links here."""

    def copy(self) -> "Topology":
        copy = Topology(self.job, self.number, self.settings, self._schemas)
        copy.previous_close = self.previous_close
        return copy

    def new_daily(self, key: DayKey) -> dict[str, DailyDerivation]:
        """By the name under which each one's state is saved."""
        derivations = {each.__name__.lower(): each(self.settings, *key) for each in self._daily}
        for derivation in derivations.values():
            derivation.previous_close = self.previous_close
        return derivations

    def new_lasting(self, saved: Parts) -> dict[str, Derivation]:
        """Those that span trade dates, each with its state if that was saved."""
        derivations = {each.__name__.lower(): each(self.settings) for each in self._lasting}
        for name in derivations.keys() & saved.keys():
            derivations[name].restore(unpack(saved[name]))
        for derivation in derivations.values():
            derivation.connect(derivations.values())
        return derivations

    def apply(self, derivations: Iterable[Derivation], topic: str, rows: list[Any]) -> None:
        for derivation in derivations:
            if topic in derivation.inputs:
                derivation.apply(topic, self.inputs[topic].convert(rows, derivation.inputs[topic]))

    def read_restored(
        self, records: Iterable[tuple[int, bytes, bytes]], on_stray: OnStray
    ) -> Iterator[Block]:
        """Offsets, keys and values of the restored topic, as blocks of one day. A key names a decoded topic.

        The key `day` gives a block of the restored topic itself, which says that the day is archived.
        """
        for key, run in groupby(records, itemgetter(1)):
            offsets, _, values = zip(*run, strict=True)
            topic = key.decode(errors="replace")
            if topic in self.inputs:
                block = self.inputs[topic].read_all(
                    offsets, values, lambda _, offset, why: on_stray(RESTORED.name, offset, why)
                )
                yield from (day for source in block.by("source") for day in source.by("trade_date"))
            for offset, value in zip(offsets, values, strict=True) if topic == "day" else ():
                try:
                    yield Block(RESTORED.name, [_ARCHIVED_DAY.validate_json(value)], [offset])
                except ValueError:
                    on_stray(RESTORED.name, offset, DataError(Reason.BAD_FRAME, "it names no day"))

    def _is_mock(self, key: DayKey) -> bool:
        return is_mock_day(self.settings, key[0], to_date(key[1]), is_market=self.job.is_market)


def interleaved(blocks: Sequence[Block]) -> Iterator[tuple[str, list[Any]]]:
    """One source's rows by raw offset, in runs of one topic and trade date."""
    if len(blocks) < 2:
        yield from ((block.topic, block.rows) for block in blocks)
        return
    tagged: list[tuple[int, tuple[str, int], Any]] = []
    for topic, rows, _ in blocks:
        tagged += zip(map(_RAW_OFFSET, rows), repeat((topic, rows[0].trade_date)), rows)
    tagged.sort(key=itemgetter(0))
    for (topic, _), run in groupby(tagged, itemgetter(1)):
        yield topic, list(map(itemgetter(2), run))
