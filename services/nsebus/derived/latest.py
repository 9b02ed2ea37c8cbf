"""`latest`: each instrument's newest quote."""

from functools import partial
from typing import Any, NamedTuple

from nsebus.base.clock import DAY
from nsebus.codec.schema import (
    AMOUNT,
    ENVELOPE,
    INSTRUMENT,
    TIME,
    record,
)
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional, price
from nsebus.derived.derivation import OFTEN_COMPACTED, Record, Table
from nsebus.derived.instrument_table import InstrumentTable
from nsebus.derived.instruments import is_deleted, is_unlisted, oldest_first
from nsebus.derived.rows import LISTINGS, QUOTES, Quote, has_later_date, midnight, was_sent_later

LATEST = Table(
    "latest",
    "source, instrument",
    record(
        "latest",
        "An instrument's newest normal-market quote, or an index's values in points. "
        "A tombstone follows its deletion or expiry",
        (
            *ENVELOPE,
            INSTRUMENT,
            *IDENTITY_COLUMNS,
            optional("ts_event", TIME, "The exchange's time, to the second"),
            price("last_price"),
            optional("total_quantity", "long"),
            optional("total_turnover", AMOUNT, "Value traded so far that day (rupees)"),
            *map(price, ("open_price", "high_price", "low_price", "close_price", "average_price")),
            price("bid_price"),
            optional("bid_quantity", "long"),
            price("ask_price"),
            optional("ask_quantity", "long"),
            optional("suspended", "boolean", "Whether trading in it is suspended, where the feed says"),
            optional("pre_open", "boolean", "Whether it is from the pre-open session, where the feed says"),
            VERSION,
        ),
    ),
    options=OFTEN_COMPACTED,
)
_PUBLISHED = Quote._fields.index("market_type")


class Deletion(NamedTuple):
    """As much of a master's record or a change as says whether the instrument is deleted."""

    source: str
    trade_date: int
    sequence: int | None
    ts_recv: int
    raw_offset: int
    late: bool
    deleted: bool | None
    change: str | None
    instrument: str
    expiry_date: int | None


class Latest(InstrumentTable):
    """The newest normal-market quote of each instrument that has not been deleted."""

    inputs = dict.fromkeys(QUOTES, Quote) | dict.fromkeys(LISTINGS, Deletion)
    outputs = (LATEST,)
    kinds = {"quote": Quote, "master": Deletion, "change": Deletion}  # noqa: RUF012

    def apply(self, topic: str, rows: list[Any]) -> None:
        first = rows[0]
        if self.inputs[topic] is Deletion:
            quoted, changed = self.kept("quote", first.source), self.changed(first.source)
            unquoted = {row.instrument for row in rows} - changed
            self.keep("change" if first.change else "master", first.source, rows, was_sent_later)
            changed -= {name for name in unquoted if name not in quoted}  # they have no record to remove
            return
        # The client-only package imports this module for its topic, and has no compiled derivations.
        from nsebus.derived._latest import keep_newer

        ends = midnight(first.trade_date) + DAY
        unusual = keep_newer(rows, self.kept("quote", first.source), self.changed(first.source), ends)
        self.keep("quote", first.source, unusual, partial(_is_newer, ends))

    def record(self, *rows: Any) -> Record | None:
        quote, master, change = rows
        listing = oldest_first(master, change)[1] if change else master
        if quote is None or (listing and is_deleted(listing)):
            return None
        dates = self.dates[quote.source]
        if quote.trade_date <= dates.master and is_unlisted(master, dates):
            return None
        record: Record = quote[:_PUBLISHED]
        return record


def _is_newer(day_ends: int, quote: Quote, rival: Quote) -> bool:
    """It gives the same winner in any order of arrival, so a fill needs no rebuild."""
    if quote.trade_date != rival.trade_date:
        return has_later_date(quote, rival)
    stamp, rivals_stamp = quote.ts_event or 0, rival.ts_event or 0
    if max(stamp, rivals_stamp) < day_ends:
        if stamp != rivals_stamp:
            return stamp > rivals_stamp
    elif quote.sequence is not None:  # a stamp of a later date says nothing
        return was_sent_later(quote, rival)
    if quote.total_quantity != rival.total_quantity:
        return (quote.total_quantity or 0) > (rival.total_quantity or 0)
    return was_sent_later(quote, rival)
