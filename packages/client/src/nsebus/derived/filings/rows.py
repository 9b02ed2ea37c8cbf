"""A decoded Corporate record, and its place among those that NSE sent."""

from bisect import insort
from typing import Any, NamedTuple

Fields = dict[str, Any]


class Row(NamedTuple):
    """A decoded record: its envelope, and the rest by name."""

    source: str
    raw_offset: int
    late: bool
    trade_date: int
    sequence: int | None
    ts_recv: int
    fields: Fields


class Sent(NamedTuple):
    """A row with its place. It sorts in the order of sending, whatever the order of arrival."""

    trade_date: int
    run: int
    """How many times the numbering is known to have restarted that day."""
    sequence: int
    raw_offset: int
    ts_recv: int
    table: str
    fields: Fields


def place(rows: list[Sent], table: str, record: Row) -> None:
    """A row that filled a gap goes where it belongs. Any other with a number passed begins a new run."""
    sequence = record.sequence or 0
    that_day = [row for row in rows if row.trade_date == record.trade_date]
    run = that_day[-1].run if that_day else 0
    run += not record.late and any(
        row.run == run and row.raw_offset < record.raw_offset and row.sequence >= sequence for row in that_day
    )
    sent = Sent(record.trade_date, run, sequence, record.raw_offset, record.ts_recv, table, record.fields)
    insort(rows, sent, key=order)


def order(row: Sent) -> tuple[int, int, int]:
    return row.trade_date, row.run, row.sequence
