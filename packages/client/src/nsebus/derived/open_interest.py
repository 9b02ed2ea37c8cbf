"""`latest-open-interest`: each contract's open interest, and its change since the last close."""

from operator import attrgetter
from typing import Any, NamedTuple

from nsebus.avro.schema import INSTRUMENT, SOURCE, TIME, TRADE_DATE, TS_RECV, column, record
from nsebus.base.clock import DAY, midnight
from nsebus.derived.columns import IDENTITY_COLUMNS, VERSION, optional
from nsebus.derived.derivation import OFTEN_COMPACTED, Record, Table
from nsebus.derived.identity.closes import Close
from nsebus.derived.instrument_table import InstrumentTable
from nsebus.derived.instruments import is_deleted, is_unlisted
from nsebus.derived.latest import Deletion
from nsebus.derived.rows import NORMAL, has_later_date, was_sent_later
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
_IDENTITY = attrgetter(*(column["name"] for column in IDENTITY_COLUMNS))
_DAY = attrgetter("day")


def _topics(*messages: str) -> list[str]:
    """Of the markets that have open interest."""
    specs = [spec for spec in SPECS.values() if spec.market and spec.market.has_open_interest]
    return [topic for spec in specs for message in messages if (topic := spec.topic(message))]


_FIGURES, _CHANGES = _topics("open-interest", "eod"), _topics("contract-change")
_MASTERS = _topics("contract")


class OpenInterestFigure(NamedTuple):
    """A figure from during the day, or from an end-of-day record. A master's record has none."""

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

    inputs = dict.fromkeys(_FIGURES + _MASTERS, OpenInterestFigure) | dict.fromkeys(_CHANGES, Deletion)
    outputs = (LATEST_OPEN_INTEREST,)
    figures = ("intraday", "close", "earlier_close")
    kinds = dict.fromkeys((*figures, "master"), OpenInterestFigure) | {"change": Deletion}

    def apply(self, topic: str, rows: list[Any]) -> None:
        source = rows[0].source
        if topic not in _FIGURES:
            self.keep("master" if topic in _MASTERS else "change", source, rows, was_sent_later)
            return
        figures = [row for row in rows if row.market_type in NORMAL and row.open_interest is not None]
        if topic.endswith(".eod"):
            self._keep_closes(source, figures)
        else:
            self.keep("intraday", source, figures, _is_newer)

    def record(self, *rows: Any) -> Record | None:
        intraday, *closes, master, change = rows
        current = None
        for row in filter(None, (*closes, intraday)):  # a close outranks the figures of its own day
            if current is None or has_later_date(row, current):
                current = row
        newest = current or master
        if newest is None or is_unlisted(rows, self.dates[newest.source]):
            return None
        if change and is_deleted(change) and not has_later_date(newest, change):
            return None
        earlier = [close for close in closes if close and close.trade_date < newest.trade_date]
        own = max(
            (Close(each.trade_date, None, each.open_interest) for each in earlier), key=_DAY, default=None
        )
        before = self.links.previous_open_interest(
            newest.source, newest.instrument, _IDENTITY(newest), newest.trade_date, own
        )
        if current:
            return *_PUBLISHED(current), before and current.open_interest - before.open_interest
        # It has had no figure under its new name, so the one that it closed with still stands.
        return before and (*_PUBLISHED(master)[:-1], before.open_interest, 0)

    def _keep_closes(self, source: str, rows: list[Any]) -> None:
        newest = self.kept("close", source)
        runners_up = [
            row if has_later_date(rival, row) else rival
            for row in rows
            if (rival := newest.get(row.instrument)) and rival.trade_date != row.trade_date
        ]
        self.keep("close", source, rows, was_sent_later)

        def replaces(row: Any, rival: Any) -> bool:
            # After a retraction, the rival may have become the newest.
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
