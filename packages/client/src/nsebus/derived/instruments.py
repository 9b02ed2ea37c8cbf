"""`instruments`: what the masters and changes say of each instrument."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from nsebus.avro.schema import (
    DATE,
    INSTRUMENT,
    SOURCE,
    column,
    record,
)
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional, price
from nsebus.derived.derivation import Record, SourceDates, Table
from nsebus.derived.instrument_table import InstrumentTable
from nsebus.derived.rows import LISTINGS, MASTER_COUNTS, MessageCount, was_sent_later

INSTRUMENTS = Table(
    "instruments",
    "source, instrument",
    record(
        "instrument",
        "What the masters and changes say of an instrument. A tombstone follows its deletion or expiry",
        (
            SOURCE,
            column("trade_date", DATE, "The trading day of the newest master or change"),
            INSTRUMENT,
            *IDENTITY_COLUMNS,
            optional("token", "long", "NSE's number for the instrument"),
            optional("isin", "string", "A security's international number"),
            optional("description", "string", "Its name in words"),
            optional("category", "string", "A contract's hours: 1 regular, 2 extended"),
            optional("lot_size", "long"),
            price("tick_size"),
            price("low_price_range"),
            price("high_price_range"),
            price("face_value"),
            optional("issued_capital", "long"),
            optional("maturity_date", DATE, "The day it matures"),
            VERSION,
        ),
    ),
)


class Listing(NamedTuple):
    """A master's record, or a change. From `symbol` on, these are the topic's fields."""

    source: str
    trade_date: int
    sequence: int | None
    ts_recv: int
    raw_offset: int
    late: bool
    deleted: bool | None
    change: str | None
    instrument: str
    symbol: str | None
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    token: int | None
    isin: str | None
    description: str | None
    category: str | None
    lot_size: int | None
    tick_size: int | None
    low_price_range: int | None
    high_price_range: int | None
    face_value: int | None
    issued_capital: int | None
    maturity_date: int | None


_FACTS = Listing._fields.index("symbol")


class Instruments(InstrumentTable):
    """An instrument is its newest master record and its newest change together."""

    inputs = dict.fromkeys(LISTINGS, Listing) | dict.fromkeys(MASTER_COUNTS, MessageCount)
    outputs = (INSTRUMENTS,)
    kinds = {"master": Listing, "change": Listing}  # noqa: RUF012
    figures = ("master", "change")
    has_changes = False

    def apply(self, topic: str, rows: list[Listing]) -> None:
        if topic not in MASTER_COUNTS:  # the source's clock reads those, and tells `advance`
            self.keep("change" if rows[0].change else "master", rows[0].source, rows, was_sent_later)

    def record(self, *rows: Listing | None) -> Record | None:
        older, newer = oldest_first(*rows)
        if is_deleted(newer) or is_unlisted(rows, self.dates[newer.source]):
            return None
        if older is newer:
            return (newer.source, newer.trade_date, newer.instrument, *newer[_FACTS:])
        facts = (old if new is None else new for old, new in zip(older[_FACTS:], newer[_FACTS:], strict=True))
        return (newer.source, newer.trade_date, newer.instrument, *facts)


def oldest_first(master: Any, change: Any) -> tuple[Any, Any]:
    """Where one is None, the other stands for both."""
    if not (master and change):
        return master or change, master or change
    # Files may be loaded in any order, but a day's changes are made after its close.
    is_same_days_file = change.sequence is None and change.trade_date == master.trade_date
    return (master, change) if is_same_days_file or was_sent_later(change, master) else (change, master)


def is_deleted(listing: Any) -> bool:
    return bool(listing.deleted or listing.change == "DELETED")


def is_unlisted(rows: Iterable[Any], dates: SourceDates) -> bool:
    """Whether a master that lists every instrument, and lacks this one, is later than all its rows."""
    return all(row is None or row.trade_date < dates.master for row in rows)
