"""`Bars`: hands each of a day's rows to the compiled code, or to what that consults."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from nsebus.bars._day import Day
from nsebus.bars.file_interval import FirstFiles
from nsebus.bars.gaps import Gap, OpenGaps, joined
from nsebus.bars.market_status import MarketStatus, StatusRow
from nsebus.bars.rules import BarRules
from nsebus.base.settings import Settings
from nsebus.derived.bar_tables import SET_ASIDE, bar_tables
from nsebus.derived.derivation import DailyDerivation, Output, Table
from nsebus.derived.rows import QUOTES, Quote, market_topics
from nsebus.feeds.catalogue import SPEC_BY_TOPIC, SPECS
from nsebus.feeds.spec import CSV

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
    previous_close_price: int | None


class Bars(DailyDerivation):
    """The bars of one source and trade date, at every interval."""

    inputs = {  # noqa: RUF012
        "gap": Gap,
        **{each.topic: StatusRow for spec in SPECS.values() if spec.market for each in spec.market.notices},
        **dict.fromkeys(market_topics("contract"), ContractRow),
        **dict.fromkeys(market_topics("open-interest"), OpenInterestRow),
        **dict.fromkeys(QUOTES, Quote),
        **dict.fromkeys(market_topics("eod"), EndOfDay),
    }

    @classmethod
    def tables(cls, settings: Settings) -> Sequence[Table]:
        return bar_tables(settings)

    def __init__(self, settings: Settings, source: str, trade_date: int) -> None:
        super().__init__(settings, source, trade_date)
        self._status = MarketStatus()
        self._gaps: dict[str, OpenGaps] = {}
        """By stream."""
        self._day = self._new_day()
        self._published_counts: dict[str, int] = {}
        self._is_revised = False
        self._first_files: FirstFiles | None = FirstFiles()
        """None once the time between files is known, or does not matter."""
        self._outdated: set[tuple[str, str]] = set()
        """Bars that were published under another interval."""

    def _new_day(self) -> Day:
        return Day(self.source, self.trade_date, self._status)

    def apply(self, topic: str, rows: list[Any]) -> None:
        if self.inputs[topic] is Gap:
            self._add_gaps(rows)
        elif self._first_files:
            self._apply_to_first_files(self._first_files, topic, rows)
        else:
            self._add(topic, rows)

    def _apply_to_first_files(self, files: FirstFiles, topic: str, rows: list[Any]) -> None:
        market = SPEC_BY_TOPIC[topic].market
        is_quote = self.inputs[topic] is Quote
        if not (market and market.has_interval_prices) or (is_quote and rows[0].file_interval):
            self._first_files = None
            self._add(topic, rows)
            return
        assumed = files.interval
        if is_quote:
            files.note_stamps(topic, rows)
        if files.interval != assumed:
            self._day = self._new_day()
            self._outdated |= files.published
            for earlier in files.rows:
                self._add(*earlier, files.interval)
        self._add(topic, rows, files.interval)
        files.rows.append((topic, list(rows)))
        if files.are_enough:
            self._first_files = None

    def _add(self, topic: str, rows: list[Any], file_interval: int | None = None) -> None:
        day = self._day
        kind = self.inputs[topic]
        spec = SPEC_BY_TOPIC[topic]
        if day.rules is None or (kind is Quote and not day.has_quotes):
            interval = file_interval or (rows[0].file_interval if kind is Quote else None)
            day.rules = BarRules.of(self.settings, self.source, spec, self.trade_date, interval)
        if kind is Quote:
            is_index = topic.endswith(".index")
            stream = ("ind" if is_index else "mkt") if spec.is_files else spec.batches.streams[-1]
            gaps = self._gaps.get(stream)
            day.missing_files = self._gaps.get(CSV)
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
            # A gap among files with no numbers is known only from this notice, which follows their quotes.
            self.needs_rebuild |= (row.state == "FILLED" or row.stream == CSV) and self._day.has_quotes

    def set_clock(self, first: int, now: int) -> None:
        self._day.set_clock(first, now)
        self._note_disorder()

    def revise(self) -> None:
        self._is_revised = True

    def _note_disorder(self) -> None:
        self.needs_rebuild |= self._day.is_disordered
        self._day.is_disordered = False

    def drain(self) -> Iterator[Output]:
        self._day.previous_close = self.previous_close
        if self._is_revised:
            self._is_revised = False
            self._day.review_previous_closes()
        yield from self._drain_bars() if self._first_files or self._outdated else self._day.drain()
        self.rests_on_first_stamp = self._day.started_late and self._day.has_first_bars
        if self._day.set_aside != self._published_counts:
            counts = self._published_counts = dict(sorted(self._day.set_aside.items()))
            record = {"source": self.source, "trade_date": self.trade_date, "counts": counts}
            yield SET_ASIDE.name, f"{self.source}|{self.trade_date}", record

    def _drain_bars(self) -> Iterator[Output]:
        for table, key, record in self._day.drain():
            self._outdated.discard((table, key))
            if self._first_files:
                self._first_files.published.add((table, key))
            yield table, key, record
        while self._outdated:
            yield *self._outdated.pop(), None

    def save(self) -> Any:
        gaps = {stream: asdict(each) for stream, each in self._gaps.items()}
        first_files = self._first_files and self._first_files.save()
        return {"status": asdict(self._status), "gaps": gaps, "first_files": first_files, **self._day.save()}

    def restore(self, saved: Any) -> None:
        self._status = MarketStatus(**saved["status"])
        self._gaps = {stream: OpenGaps(**each) for stream, each in saved["gaps"].items()}
        self._day = self._new_day()
        self._day.restore(saved)
        first_files = saved.get("first_files")
        self._first_files = first_files and FirstFiles.restore(first_files, self.inputs)
        self._published_counts = dict(self._day.set_aside)
