"""`latest-open-interest`: each contract's open interest, and its change since the last close."""

from operator import attrgetter
from typing import Any, NamedTuple

from nsebus.base.clock import DAY
from nsebus.codec.schema import INSTRUMENT, SOURCE, TIME, TRADE_DATE, TS_RECV, column, record
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional
from nsebus.derived.derivation import OFTEN_COMPACTED, Record, Table
from nsebus.derived.instrument_table import InstrumentTable
from nsebus.derived.instruments import is_deleted
from nsebus.derived.latest import Deletion
from nsebus.derived.rows import NORMAL, has_later_date, midnight, was_sent_later
from nsebus.feeds.catalogue import SPECS

LATEST_OPEN_INTEREST = Table(
    "latest-open-interest",
    "source, instrument",
    record(
        "latest-open-interest",
        "A contract's newest open interest in the normal market. A tombstone follows its deletion or expiry",
        (
            SOURCE,
            TRADE_DATE,
            TS_RECV,
            INSTRUMENT,
            *IDENTITY_COLUMNS,
            optional("ts_event", TIME, "The exchange's time, to the second; null for an end-of-day figure"),
            column("open_interest", "long", "The positions that are open (units)"),
            optional(
                "open_interest_change",
                "long",
                "Against the newest end-of-day record of an earlier date; null if there is none (units)",
            ),
            VERSION,
        ),
    ),
    options=OFTEN_COMPACTED,
)
_PUBLISHED = attrgetter(*(field["name"] for field in (LATEST_OPEN_INTEREST.schema or {})["fields"][:-2]))


def _topics(*messages: str) -> list[str]:
    """Of the markets that have open interest."""
    specs = [spec for spec in SPECS.values() if spec.market and spec.market.has_open_interest]
    return [topic for spec in specs for message in messages if (topic := spec.topic(message))]


_FIGURES, _CHANGES = _topics("open-interest", "eod"), _topics("contract-change")


class OpenInterestFigure(NamedTuple):
    """A figure from during the day, or from an end-of-day record."""

    source: str
    trade_date: int
    sequence: int | None
    ts_recv: int
    raw_offset: int
    late: bool
    instrument: str
    symbol: str | None
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    ts_event: int | None
    open_interest: int | None
    market_type: str | None


class LatestOpenInterest(InstrumentTable):
    """It keeps each contract's two newest closes, since the newest becomes the current figure itself."""

    inputs = dict.fromkeys(_FIGURES, OpenInterestFigure) | dict.fromkeys(_CHANGES, Deletion)
    outputs = (LATEST_OPEN_INTEREST,)
    kinds = dict.fromkeys(("intraday", "close", "earlier_close"), OpenInterestFigure) | {"change": Deletion}

    def apply(self, topic: str, rows: list[Any]) -> None:
        source = rows[0].source
        if self.inputs[topic] is Deletion:
            self.keep("change", source, rows, was_sent_later)
            return
        figures = [row for row in rows if row.market_type in NORMAL and row.open_interest is not None]
        if topic.endswith(".eod"):
            self._keep_closes(source, figures)
        else:
            self.keep("intraday", source, figures, _is_newer)

    def record(self, *rows: Any) -> Record | None:
        intraday, *closes, change = rows
        current = None
        for row in filter(None, (*closes, intraday)):  # a close outranks the figures of its own day
            if current is None or has_later_date(row, current):
                current = row
        if current is None or (change and is_deleted(change) and not has_later_date(current, change)):
            return None
        earlier = [close for close in closes if close and close.trade_date < current.trade_date]
        if not earlier:
            return *_PUBLISHED(current), None
        before = max(earlier, key=attrgetter("trade_date"))
        return *_PUBLISHED(current), current.open_interest - before.open_interest

    def _keep_closes(self, source: str, rows: list[Any]) -> None:
        newest = self.kept("close", source)
        runners_up = [
            row if has_later_date(rival, row) else rival
            for row in rows
            if (rival := newest.get(row.instrument)) and rival.trade_date != row.trade_date
        ]
        self.keep("close", source, rows, was_sent_later)

        def replaces(
            row: Any, rival: Any
        ) -> bool:  # after a retraction, the rival may have become the newest
            return rival.trade_date == newest[row.instrument].trade_date or was_sent_later(row, rival)

        self.keep("earlier_close", source, runners_up, replaces)


def _is_newer(row: OpenInterestFigure, rival: OpenInterestFigure) -> bool:
    """By the exchange's time, unless a stamp is missing or lies after its trade date."""
    stamp, rivals = row.ts_event, rival.ts_event
    is_same_day = row.trade_date == rival.trade_date
    if (
        is_same_day
        and stamp
        and rivals
        and stamp != rivals
        and max(stamp, rivals) < midnight(row.trade_date) + DAY
    ):
        return stamp > rivals
    return was_sent_later(row, rival)
