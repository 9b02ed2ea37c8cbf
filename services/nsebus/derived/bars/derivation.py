"""`Bars`: hands each of a day's rows to the compiled code, or to what that consults."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from nsebus.base.settings import Settings
from nsebus.derived.bars.gaps import Gap, OpenGaps, joined
from nsebus.derived.bars.market_status import MarketStatus, Status
from nsebus.derived.bars.rules import BarRules
from nsebus.derived.bars.tables import SET_ASIDE, bars_table
from nsebus.derived.derivation import DailyDerivation, Output, Table
from nsebus.derived.rows import QUOTES, Quote, market_topics
from nsebus.feeds.catalogue import SPEC_BY_TOPIC, SPECS

if TYPE_CHECKING:
    from nsebus.derived.bars._day import Day

_EXTENDED_CATEGORY = "2"


class ContractRow(NamedTuple):
    instrument: str
    category: str | None


class OpenInterestRow(NamedTuple):
    instrument: str
    market_type: str | None
    ts_event: int | None
    open_interest: int | None


class EndOfDay(NamedTuple):
    instrument: str
    symbol: str | None
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    market_type: str | None
    open_price: int | None
    high_price: int | None
    low_price: int | None
    close_price: int | None
    settlement_price: int | None
    total_quantity: int | None
    total_turnover: int | None
    open_interest: int | None


class Bars(DailyDerivation):
    """The bars of one source and trade date, at every interval."""

    inputs = {  # noqa: RUF012
        "gap": Gap,
        **{each.topic: Status for spec in SPECS.values() if spec.market for each in spec.market.notices},
        **dict.fromkeys(market_topics("contract"), ContractRow),
        **dict.fromkeys(market_topics("open-interest"), OpenInterestRow),
        **dict.fromkeys(QUOTES, Quote),
        **dict.fromkeys(market_topics("eod"), EndOfDay),
    }

    @classmethod
    def tables(cls, settings: Settings) -> Sequence[Table]:
        return [*map(bars_table, settings.bars.intervals), SET_ASIDE]

    def __init__(self, settings: Settings, source: str, trade_date: int) -> None:
        super().__init__(settings, source, trade_date)
        self._status = MarketStatus()
        self._gaps: dict[str, OpenGaps] = {}
        """By stream."""
        self._day = self._new_day()
        self._published_counts: dict[str, int] = {}

    def _new_day(self) -> "Day":
        # The client-only package imports this module for its topics, and has no compiled bars.
        from nsebus.derived.bars._day import Day

        return Day(self.source, self.trade_date, self._status)

    def apply(self, topic: str, rows: list[Any]) -> None:
        day, kind = self._day, self.inputs[topic]
        if kind is Gap:
            self._add_gaps(rows)
            return
        spec = SPEC_BY_TOPIC[topic]
        if day.rules is None or (kind is Quote and not day.has_quotes):
            interval = rows[0].file_interval if kind is Quote else None
            day.rules = BarRules.of(self.settings, self.source, spec, self.trade_date, interval)
        if kind is Quote:
            is_index = topic.endswith(".index")
            stream = ("ind" if is_index else "mkt") if spec.is_files else spec.batches.streams[-1]
            gaps = self._gaps.get(stream)
            day.add_quotes(rows, gaps if gaps and gaps.was_filled else None, is_index)
        elif kind is OpenInterestRow:
            day.add_open_interest(rows)
        elif kind is EndOfDay:
            day.settle(rows)
        elif kind is ContractRow:
            for row in rows:
                if row.category:
                    day.set_extended(row.instrument, row.category == _EXTENDED_CATEGORY)
        else:
            for row in rows:
                self._status.add(row)
            day.review()
        self._note_disorder()

    def _add_gaps(self, rows: list[Gap]) -> None:
        for row in joined(rows):
            if row.stream not in self._gaps:
                self._gaps[row.stream] = OpenGaps()
            self._gaps[row.stream].add(row)
            # What filled it may be in another partition, but bars here may be partial for its sake.
            self.needs_rebuild |= row.state == "FILLED" and self._day.has_quotes

    def set_clock(self, first: int, now: int) -> None:
        self._day.set_clock(first, now)
        self._note_disorder()

    def _note_disorder(self) -> None:
        self.needs_rebuild |= self._day.is_disordered
        self._day.is_disordered = False

    def drain(self) -> Iterator[Output]:
        yield from self._day.drain()
        self.rests_on_first_stamp = self._day.started_late and self._day.has_first_bars
        if self._day.set_aside != self._published_counts:
            counts = self._published_counts = dict(sorted(self._day.set_aside.items()))
            record = {"source": self.source, "trade_date": self.trade_date, "counts": counts}
            yield SET_ASIDE.name, f"{self.source}|{self.trade_date}", record

    def save(self) -> Any:
        gaps = {stream: asdict(each) for stream, each in self._gaps.items()}
        return {"status": asdict(self._status), "gaps": gaps, **self._day.save()}

    def restore(self, saved: Any) -> None:
        self._status = MarketStatus(**saved["status"])
        self._gaps = {stream: OpenGaps(**each) for stream, each in saved["gaps"].items()}
        self._day = self._new_day()
        self._day.restore(saved)
        self._published_counts = dict(self._day.set_aside)
