"""`latest`: each instrument's newest quote."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

from nsebus.avro.schema import (
    AMOUNT,
    ENVELOPE,
    INSTRUMENT,
    TIME,
    record,
)
from nsebus.base.calendar import market_calendar
from nsebus.base.clock import DAY, midnight, to_date
from nsebus.base.settings import Settings
from nsebus.derived.columns import IDENTITY_COLUMNS, PREVIOUS_CLOSE, VERSION, optional, price
from nsebus.derived.derivation import OFTEN_COMPACTED, Record, SourceDates, Table
from nsebus.derived.instrument_table import InstrumentTable
from nsebus.derived.instruments import is_deleted, is_unlisted, oldest_first
from nsebus.derived.rows import (
    IDENTITY,
    LISTINGS,
    NORMAL,
    QUOTES,
    Quote,
    has_later_date,
    sent_previous_close,
    was_sent_later,
)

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
            price("previous_close", PREVIOUS_CLOSE),
            optional("change_pct", "double", "The last price against `previous_close` (percent)"),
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
    figures = ("quote",)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._market_close = lru_cache(maxsize=32)(self._closing_time)

    def apply(self, topic: str, rows: list[Any]) -> None:
        first = rows[0]
        if self.inputs[topic] is Deletion:
            self.keep("change" if first.change else "master", first.source, rows, was_sent_later)
            return
        ends = midnight(first.trade_date) + DAY
        # A plain tuple is a reader's, which may have only the client package and nothing compiled.
        if isinstance(first, Quote):
            unusual = [row for row in rows if row.market_type in NORMAL]
        else:
            from nsebus.derived._latest import keep_newer

            unusual = keep_newer(rows, self.kept("quote", first.source), self.changed(first.source), ends)
        self.keep("quote", first.source, unusual, partial(_is_newer, ends))

    def record(self, *rows: Any) -> Record | None:
        quote, master, change = rows
        listing = oldest_first(master, change)[1] if change else master
        if quote is None or (listing and is_deleted(listing)):
            return None
        dates = self.dates[quote.source]
        if quote.trade_date <= dates.master and _is_delisted(quote, master, change, dates):
            return None
        previous = self.links.previous_close(
            quote.source,
            quote.instrument,
            quote[IDENTITY],
            quote.trade_date,
            quote.open_price or quote.last_price,
            self._sent(quote),
        )
        return (*quote[:_PUBLISHED], previous, _change_pct(quote, previous))

    def _sent(self, quote: Quote) -> int | None:
        """After the close, a quote's `close_price` is today's."""
        if quote.change_pct is not None or (quote.ts_event or 0) <= self._market_close(
            quote.source, quote.trade_date
        ):
            return sent_previous_close(quote)
        official = self.links.official_close(quote.source, quote.instrument, quote.trade_date)
        return (official and official.sent_previous) or None

    def _closing_time(self, source: str, trade_date: int) -> int:
        return market_calendar(self.settings, source).sessions(to_date(trade_date))[-1].close


def _is_delisted(quote: Quote, master: Any, change: Any, dates: SourceDates) -> bool:
    """FO's master comes before the day's quotes. Snapshot's comes after them, and lists no index."""
    if quote.expiry_date:
        return is_unlisted((quote, master, change), dates)
    return master is not None and is_unlisted([master], dates)


def _change_pct(quote: Quote, previous: int | None) -> float | None:
    if quote.change_pct is not None:
        return quote.change_pct / 10_000
    if not (previous and quote.last_price):
        return None
    # Until it trades, its last price is an earlier day's, which no action has adjusted.
    return round((quote.last_price / previous - 1) * 100, 4) if quote.total_quantity else 0.0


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
