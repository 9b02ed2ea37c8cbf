"""A decoded Corporate record, and its place among those that NSE sent."""

from bisect import insort
from collections.abc import Callable
from typing import Any, NamedTuple

from nsebus.codec.rows import RowReader, field_names
from nsebus.codec.schema import ENVELOPE, Schema

Fields = dict[str, Any]
_ENVELOPE = frozenset(column["name"] for column in ENVELOPE)


class Record(NamedTuple):
    source: str
    raw_offset: int
    late: bool
    trade_date: int
    sequence: int
    ts_recv: int
    fields: Fields


class Sent(NamedTuple):
    """It sorts in the order of sending, whatever the order of arrival."""

    trade_date: int
    run: int
    """How many times the numbering is known to have restarted that day."""
    sequence: int
    raw_offset: int
    ts_recv: int
    table: str
    fields: Fields


def record_reader(schema: Schema) -> Callable[[bytes], Record]:
    own = [name for name in field_names(schema) if name not in _ENVELOPE]
    reader = RowReader(schema, [*Record._fields[:-1], *own])

    def read(value: bytes) -> Record:
        source, raw_offset, late, trade_date, sequence, ts_recv, *values = reader.read(value)
        fields = dict(zip(own, values, strict=True))
        return Record(source, raw_offset, late, trade_date, sequence or 0, ts_recv, fields)

    return read


def place(rows: list[Sent], table: str, record: Record) -> None:
    """A row that filled a gap goes where it belongs. Any other with a number passed begins a new run."""
    that_day = [row for row in rows if row.trade_date == record.trade_date]
    run = that_day[-1].run if that_day else 0
    run += not record.late and any(
        row.run == run and row.raw_offset < record.raw_offset and row.sequence >= record.sequence
        for row in that_day
    )
    sent = Sent(
        record.trade_date, run, record.sequence, record.raw_offset, record.ts_recv, table, record.fields
    )
    insort(rows, sent, key=order)


def order(row: Sent) -> tuple[int, int, int]:
    return row.trade_date, row.run, row.sequence
