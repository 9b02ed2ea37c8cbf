"""The bars of one source and trade date, in one partition. Compiled, since every quote passes through."""

cimport cython
from libc.stdint cimport INT64_MAX, int64_t

from bisect import insort
from collections import deque
from functools import lru_cache
from operator import itemgetter

from nsebus.base.clock import MINUTE, to_datetime
from nsebus.bus.derived.markets import DAY_INTERVAL
from nsebus.processors.markets.plan import Plan
from nsebus.processors.markets.rows import IDENTITY, NORMAL

include "_series.pxi"

cdef Py_ssize_t KEPT_PAST_BARS = 10_000


@cython.final
cdef class Day:
    cdef readonly object source, trade_date
    cdef:
        object plan
        Hours[2] hours  # regular, then extended
        int64_t clock  # the latest event time
        int64_t review_at  # the event time at which a published bar next closes
        dict series  # by instrument
        dict changed  # the bars that are yet to be published, each with its series
        object past  # whose each kept earlier bar is, oldest first

    def __init__(self, source, trade_date, plan):
        self.source, self.trade_date, self.plan = source, trade_date, plan
        self.hours[0].open, self.hours[0].close = plan.hours
        self.hours[1].open, self.hours[1].close = plan.extended_hours
        self.series, self.changed, self.past = {}, {}, deque()

    def add_quotes(self, quotes, extended, *, bint index=False):
        cdef Series series
        cdef int64_t stamp, quantity, lookback = self.plan.lookback
        for quote in quotes:
            stamp, quantity = quote.ts_event or 0, quote.total_quantity or 0
            self.clock = max(self.clock, stamp)
            if (index or quantity > 0) and quote.market_type in NORMAL and quote.last_price is not None:
                series = self.series_of(quote.instrument)
                if not series.bars:
                    series.identity, series.extended = quote[IDENTITY], quote.instrument in extended
                if index or quantity > series.quantity:
                    self.count(series, quote, stamp - lookback, quantity)

    cdef count(self, Series series, quote, int64_t stamp, int64_t quantity):
        cdef Hours hours = self.hours[series.extended]
        cdef int64_t time = min(max(stamp, series.time, hours.open), hours.close - 1)
        cdef int64_t volume = quantity - series.quantity, gaps = quote.gaps
        cdef bint partial = gaps > series.gaps
        cdef Prices new = series.prices_in(quote)
        cdef Bar bar
        total = series.turnover if quote.total_turnover is None else quote.total_turnover
        turnover = total - series.turnover
        series.quantity, series.turnover, series.gaps, series.time = quantity, total, gaps, time
        if not series.bars:
            series.bars = [series.new_bar(length, new.open, time, hours) for length in (*self.plan.lengths, 0)]
        for slot in range(len(series.bars)):
            bar = series.bars[slot]
            if time >= bar.end:
                self.retire(series, bar)
                bar = series.bars[slot] = series.new_bar(bar.length, new.open, time, hours)
            bar.prices.high, bar.prices.low = max(bar.prices.high, new.high), min(bar.prices.low, new.low)
            bar.prices.close = new.close
            bar.volume += volume
            bar.turnover += turnover
            bar.partial |= partial
            bar.inputs += 1
            self.changed[bar] = series
        # The last is the day's. It has the exchange's own running figures, which no gap harms.
        bar.partial = False
        bar.prices = Prices(
            quote.open_price or bar.prices.open,
            quote.high_price or bar.prices.high,
            quote.low_price or bar.prices.low,
            quote.last_price,
        )

    cdef retire(self, Series series, Bar bar):
        if not bar.closed:
            self.changed[bar] = series
        if self.plan.open_interest:
            series.past.append(bar)
            self.past.append(series)
            if len(self.past) > KEPT_PAST_BARS:
                del (<Series>self.past.popleft()).past[0]

    def add_interests(self, rows):
        for row in rows:
            self.clock = max(self.clock, row.ts_event or 0)
            if row.market_type in NORMAL and row.ts_event is not None and row.open_interest is not None:
                self.series_of(row.instrument).add_interest(row.ts_event, row.open_interest, self.changed)

    def settle(self, rows):
        cdef Series series
        cdef Bar bar
        for row in rows:
            if row.market_type in NORMAL:
                series = self.series_of(row.instrument)
                series.settlements += 1
                series.official_close, series.settlement_price = row.close_price, row.settlement_price
                for bar in series.bars:
                    if not (bar.closed and bar.length):
                        self.changed[bar] = series

    cdef Series series_of(self, instrument):
        series = self.series.get(instrument)
        if series is None:
            series = self.series[instrument] = Series(instrument)
        return series

    def review(self):
        self.review_at = 0

    def drain(self, phase):
        cdef Series series
        cdef Bar bar
        cdef bint[2] shut = [phase.is_closed(extended=False), phase.is_closed(extended=True)]
        cdef dict changed = self.changed
        self.changed = {}
        if self.clock >= self.review_at:
            self.review_at = INT64_MAX
            for series in self.series.values():
                for bar in series.bars:
                    if self.is_closed(series, bar, shut) != bar.closed:
                        changed[bar] = series
        for bar, series in changed.items():
            bar.closed = self.is_closed(series, bar, shut)
            if bar.length or self.plan.daily:
                yield self.output(series, bar, phase.reopenings)

    cdef bint is_closed(self, Series series, Bar bar, bint* shut) noexcept:
        """If it is not, this also notes when to look again."""
        if bar.end <= self.clock or shut[series.extended] or series.settlements:
            return True
        self.review_at = min(self.review_at, bar.end)
        return False

    cdef tuple output(self, Series series, Bar bar, int64_t reopenings):
        topic, interval, start = _names(bar.length, bar.start)
        cdef object close = bar.prices.close, settlement_price = None
        # A reopening takes back the one for closing, so it counts twice.
        cdef int64_t version = bar.inputs + bar.closed + 2 * reopenings
        if not bar.length:
            close, settlement_price = series.official_close or close, series.settlement_price
            version += series.settlements
        row = (self.source, self.trade_date, series.instrument) + series.identity + (
            interval, bar.start, bar.end,
            bar.prices.open, bar.prices.high, bar.prices.low, close,
            <object>bar.volume or None, bar.turnover if self.plan.turnover else None,
            bar.open_interest, settlement_price, bar.partial, bar.closed, version,
        )
        return topic, f"{self.source}|{series.instrument}|{start}", row

    def save(self):
        return {
            "plan": self.plan.save(),
            "clock": self.clock,
            "series": [(<Series>series).save() for series in self.series.values()],
            "past": [(<Series>series).instrument for series in self.past],
        }

    @staticmethod
    def restore(source, trade_date, saved):
        cdef Day day = Day(source, trade_date, Plan.restore(saved["plan"]))
        day.clock = saved["clock"]
        day.series = {fields[0]: Series(fields[0]).restore(fields) for fields in saved["series"]}
        day.past.extend([day.series[instrument] for instrument in saved["past"]])
        return day


@lru_cache(maxsize=4096)
def _names(length, start):
    """The topic, the interval, and the start as a key spells it."""
    interval = f"{length // MINUTE}m" if length else DAY_INTERVAL
    return f"bars.{interval}", interval, to_datetime(start).isoformat()
