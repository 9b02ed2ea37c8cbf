"""The bars of one source and trade date, in one partition."""

from collections import deque
from collections.abc import Container, Iterable, Iterator
from functools import lru_cache
from typing import Any, Self

from nsebus.base.clock import MINUTE, to_datetime
from nsebus.bus.derived.markets import DAY_INTERVAL
from nsebus.processors.logic import Output
from nsebus.processors.markets.phase import Phase
from nsebus.processors.markets.plan import Plan
from nsebus.processors.markets.rows import IDENTITY, NORMAL, EndOfDay, Interest, Quote
from nsebus.processors.markets.series import Bar, Changed, Series

KEPT_PAST_BARS = 10_000
_NEVER = 1 << 62


class Day:
    def __init__(self, source: str, trade_date: int, plan: Plan) -> None:
        self.source, self.trade_date, self.plan = source, trade_date, plan
        self._series: dict[str, Series] = {}
        self._clock = 0
        """The latest event time."""
        self._past: deque[Series] = deque()
        """Whose each kept earlier bar is, oldest first."""
        self._changed: Changed = {}
        self._review_at = 0
        """The event time at which a published bar next closes."""

    def add_quotes(self, quotes: Iterable[Quote], extended: Container[str], *, index: bool = False) -> None:
        """`extended` names the contracts that keep the extended market's hours."""
        for quote in quotes:
            if quote.ts_event and quote.ts_event > self._clock:
                self._clock = quote.ts_event
            series = self._series.get(quote.instrument)
            traded = index or (quote.total_quantity or 0) > (series.quantity if series else 0)
            if traded and quote.market_type in NORMAL and quote.last_price is not None:
                series = series or self._series_of(quote.instrument)
                if not series.bars:
                    series.identity, series.extended = quote[IDENTITY], quote.instrument in extended
                self._count(series, quote, quote.last_price)

    def _count(self, series: Series, quote: Quote, last: int) -> None:
        """The hot path: comparisons stand in for `min` and `max`, which cost a call each."""
        plan, changed = self.plan, self._changed
        hours = plan.extended_hours if series.extended else plan.hours
        time = (quote.ts_event or 0) - plan.lookback
        if time < series.time or time < hours[0]:
            time = max(series.time, hours[0])
        elif time >= hours[1]:
            time = hours[1] - 1
        opening, high, low, close = series.prices(quote, last)
        quantity, total = quote.total_quantity or 0, quote.total_turnover
        volume, turnover = quantity - series.quantity, 0
        if total is not None:
            turnover, series.turnover = total - series.turnover, total
        partial = quote.gaps > series.gaps
        series.quantity, series.gaps, series.time = quantity, quote.gaps, time
        if not series.bars:
            series.begin(opening, time, hours, plan.lengths)
        for bar in series.bars:
            if time >= bar.end:
                bar = self._succeed(series, bar, series.new_bar(bar.length, opening, time, hours))
            if high > bar.high:
                bar.high = high
            if low < bar.low:
                bar.low = low
            if partial:
                bar.partial = True
            bar.close = close
            bar.volume += volume
            bar.turnover += turnover
            bar.inputs += 1
            changed[bar] = series
        day = series.bars[-1]  # it has the exchange's own running figures, which no gap harms
        day.open, day.close, day.partial = quote.open_price or day.open, last, False
        day.high, day.low = quote.high_price or day.high, quote.low_price or day.low

    def _succeed(self, series: Series, finished: Bar, bar: Bar) -> Bar:
        series.bars[series.bars.index(finished)] = bar
        if not finished.closed:
            self._changed[finished] = series
        if self.plan.open_interest:
            series.past.append(finished)
            self._past.append(series)
            if len(self._past) > KEPT_PAST_BARS:
                del self._past.popleft().past[0]
        return bar

    def add_interests(self, rows: Iterable[Interest]) -> None:
        for row in rows:
            self._clock = max(self._clock, row.ts_event or 0)
            if row.market_type in NORMAL and row.ts_event is not None and row.open_interest is not None:
                self._series_of(row.instrument).add_interest(row.ts_event, row.open_interest, self._changed)

    def settle(self, rows: Iterable[EndOfDay]) -> None:
        for row in rows:
            if row.market_type in NORMAL:
                series = self._series_of(row.instrument)
                series.settlements += 1
                series.official_close, series.settlement_price = row.close_price, row.settlement_price
                self._changed.update((bar, series) for bar in series.bars if not (bar.closed and bar.length))

    def _series_of(self, instrument: str) -> Series:
        if instrument not in self._series:
            self._series[instrument] = Series(instrument)
        return self._series[instrument]

    def review(self) -> None:
        """Has the next `drain` look at every bar, since the market's phase has changed."""
        self._review_at = 0

    def drain(self, phase: Phase) -> Iterator[Output]:
        clock, shut = self._clock, (phase.is_closed(extended=False), phase.is_closed(extended=True))
        changed, self._changed = self._changed, {}
        if clock >= self._review_at:
            self._review_at = _NEVER
            for series in self._series.values():
                over = shut[series.extended] or series.settlements > 0
                for bar in series.bars:
                    if bar.closed != (over or bar.end <= clock):
                        changed[bar] = series
                    elif not bar.closed and bar.end < self._review_at:
                        self._review_at = bar.end
        for bar, series in changed.items():
            bar.closed = bar.end <= clock or shut[series.extended] or series.settlements > 0
            if not bar.closed and bar.end < self._review_at:
                self._review_at = bar.end
            if bar.length or self.plan.daily:
                yield self._output(series, bar, phase.reopenings)

    def _output(self, series: Series, bar: Bar, reopenings: int) -> Output:
        topic, interval, start = _names(bar.length, bar.start)
        close, settlement_price = bar.close, None
        # A reopening takes back the one for closing, so it counts twice.
        version = bar.inputs + bar.closed + 2 * reopenings
        if not bar.length:
            close, settlement_price = series.official_close or close, series.settlement_price
            version += series.settlements
        row = (
            self.source,
            self.trade_date,
            series.instrument,
            *series.identity,
            interval,
            bar.start,
            bar.end,
            bar.open,
            bar.high,
            bar.low,
            close,
            bar.volume or None,
            bar.turnover if self.plan.turnover else None,
            bar.open_interest,
            settlement_price,
            bar.partial,
            bar.closed,
            version,
        )
        return topic, f"{self.source}|{series.instrument}|{start}", row

    def save(self) -> dict[str, Any]:
        return {
            "plan": self.plan.save(),
            "clock": self._clock,
            "series": [series.save() for series in self._series.values()],
            "past": [series.instrument for series in self._past],
        }

    @classmethod
    def restore(cls, source: str, trade_date: int, saved: dict[str, Any]) -> Self:
        day = cls(source, trade_date, Plan.restore(saved["plan"]))
        day._clock = saved["clock"]
        day._series = {series.instrument: series for series in map(Series.restore, saved["series"])}
        day._past.extend(day._series[instrument] for instrument in saved["past"])
        return day


@lru_cache(maxsize=4096)
def _names(length: int, start: int) -> tuple[str, str, str]:
    """The topic, the interval, and the start as a key spells it."""
    interval = f"{length // MINUTE}m" if length else DAY_INTERVAL
    return f"bars.{interval}", interval, to_datetime(start).isoformat()
