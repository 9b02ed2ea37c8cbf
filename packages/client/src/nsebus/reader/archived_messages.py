"""Archived days as the Kafka messages that they were, so that one cursor reads both."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import count

import pyarrow.compute as pc
from confluent_kafka import Message

from nsebus.avro.rows import RowWriter
from nsebus.base.clock import to_datetime
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import HEADER
from nsebus.reader.arrow import ArrowTable, native
from nsebus.reader.columns import KEY, Columns
from nsebus.reader.day_plan import DayPlan
from nsebus.reader.day_tables import DayReader
from nsebus.reader.days import TopicDays
from nsebus.reader.filter import ARCHIVED
from nsebus.reader.selection import Selection
from nsebus.reader.store import DamagedFileError

ARCHIVE_BATCH = 4096


def archived_messages(
    days: TopicDays, plans: Sequence[DayPlan], selection: Selection, partitions: Collection[int]
) -> Iterator[list[Message]]:
    """Day by day, with each instrument's in the order received. Their offsets only count them."""
    assert days.stream
    name = days.stream.name
    reader = DayReader(days, selection)
    encode = encoder(days.stream.bus, reader.columns)
    offsets = count()
    for table in (table for plan in plans for table in _tables(reader, plan, selection.partial)):
        if days.topic.schema is None:
            rows = zip(table["header"].to_pylist(), table["data"].to_pylist(), strict=True)
            yield [Message(name, ARCHIVED, next(offsets), None, data, [(HEADER, h)]) for h, data in rows]
            continue
        if len(partitions) < days.stream.partitions:
            table = reader.in_partitions(table, partitions)
        for batch in table.to_batches(ARCHIVE_BATCH):
            yield [
                Message(name, ARCHIVED, next(offsets), *record) for record in zip(*encode(batch), strict=True)
            ]


def encoder(bus: Bus, columns: Columns) -> Callable[[ArrowTable], tuple[list[bytes], list[bytes]]]:
    """Gives a function from a table to its records' keys and values."""
    topic = columns.topic
    write = RowWriter(topic.schema, bus.schemas.id_of(topic.name)).write if topic.schema else bytes
    fields = [name for name in columns.names if name != KEY]

    def encode(table: ArrowTable) -> tuple[list[bytes], list[bytes]]:
        cells = {name: native(table[name]) for name in columns.names}
        values = list(map(write, zip(*map(cells.get, fields), strict=True)))
        if columns.has_versions:
            parts = zip(cells["source"], cells["instrument"], cells["start"], strict=True)
            keys = [f"{source}|{name}|{to_datetime(start).isoformat()}" for source, name, start in parts]
        else:
            keys = cells[KEY if KEY in cells else topic.key]
        return [b"" if key is None else str(key).encode() for key in keys], values

    return encode


def _tables(reader: DayReader, plan: DayPlan, is_partial: bool) -> Iterator[ArrowTable]:
    try:
        tables = reader.whole_day(plan)
        yield from as_received(reader.columns, tables) if reader.days.topic.schema else tables
    except DamagedFileError:
        if not is_partial:
            raise


def as_received(columns: Columns, tables: Iterable[ArrowTable]) -> Iterator[ArrowTable]:
    """A file has an instrument's rows by the exchange's time, and they may span several tables."""
    order = [(name, "ascending") for name in ("raw_offset", "sequence") if name in columns.names]
    if not order:
        yield from tables
        return
    held: list[ArrowTable] = []
    for table in filter(len, tables):
        names = table[columns.name].fill_null("")
        whole = pc.index(names, names[-1]).as_py()
        if whole:
            yield columns.concatenate([*held, table[:whole]]).sort_by(order)
            held = []
        held.append(table[whole:])
    yield columns.concatenate(held).sort_by(order)
