"""The bars of one source and trade date, in one partition. Compiled, since every quote passes through."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport INT64_MAX, INT64_MIN, int64_t, uint64_t
from libc.string cimport memmove

from nsebus.avro._compact cimport CompactRow, Shape, checked, field, is_number, number, shared

from collections import deque

from nsebus.base.clock import DAY, MINUTE, SECOND, midnight, to_datetime
from nsebus.avro._compact import shape_of
from nsebus.bars.reasons import EARLIER_DATE, LATER_DATE, NO_PRICE, OUTSIDE_HOURS, PRE_OPEN
from nsebus.bars.rules import BarRules
from nsebus.derived.bar_tables import DAY_INTERVAL
from nsebus.derived.rows import IDENTITY, NORMAL, Quote, sent_previous_close

include "nsebus/derived/_quote.pxi"
include "_amounts.pxi"
include "_sessions.pxi"
include "_series.pxi"

cdef Py_ssize_t KEPT_PAST_BARS = 10_000
cdef int64_t LATE_START = 5 * MINUTE


@cython.final
cdef class Day:
    cdef public bint has_quotes, is_disordered
    cdef public object missing_files  # the open gaps of a source with no sequence numbers
    cdef public object previous_close
    cdef readonly dict set_aside
    cdef readonly bint started_late, has_first_bars
    cdef:
        object source, trade_date, status, _rules
        Sessions regular, extended
        int64_t begins, ends  # of the date
        int64_t lookback
        int64_t gaps_sent, gaps_open  # the last quote's `gaps`, and how many of those are still open
        bint has_turnover, has_interest, daily
        int64_t clock  # the source's time
        int64_t review_at  # the time at which a published bar next closes
        dict series  # by instrument
        ChangedBars changed
        set settled  # the series whose end-of-day record is yet to be published, and that have no bars
        object past  # whose each kept earlier bar is, oldest first

    def __init__(self, source, trade_date, status):
        self.source, self.trade_date, self.status = source, trade_date, status
        self.begins = midnight(trade_date)
        self.ends = self.begins + DAY
        self.series, self.settled, self.past, self.set_aside = {}, set(), deque(), {}
        self.changed = ChangedBars()

    @property
    def rules(self):
        return self._rules

    @rules.setter
    def rules(self, rules):
        self._rules, self.lookback, self.daily = rules, rules.lookback, rules.daily
        self.has_turnover, self.has_interest = rules.turnover, rules.open_interest
        self.regular, self.extended = Sessions(rules.sessions), Sessions(rules.extended_sessions)

    def add_quotes(self, quotes, gaps, bint is_index):
        cdef Series series
        cdef int64_t stamp, quantity
        cdef bint is_early_index
        cdef CompactRow quote
        self.has_quotes, self.gaps_sent = True, -1
        for each in quotes:
            quote = checked(each, QUOTE)
            stamp, quantity = number(quote, AT.ts_event), number(quote, AT.total_quantity)
            if not (is_index or quantity > 0) or not is_normal(quote):
                continue
            if stamp and stamp < self.begins:
                self.note(EARLIER_DATE)
                continue
            is_early_index = is_index and stamp and stamp < self.regular.open + (self.lookback > 0)
            if is_early_index or field(quote, AT.pre_open):
                self.note(PRE_OPEN)
                continue
            if stamp >= self.ends:
                self.note(LATER_DATE)
                stamp = 0
            series = self.series_of(field(quote, AT.instrument))
            # With no sequence numbers, nothing else shows that a file was loaded out of its turn.
            if (quantity < series.quantity or 0 < stamp < series.stamp) and quote.sequence is None:
                self.is_disordered = True
            if is_index or quantity > series.quantity:
                self.count(series, quote, stamp, quantity, gaps)

    cdef count(self, Series series, CompactRow quote, int64_t stamp, int64_t quantity, open_gaps):
        cdef Sessions sessions = self.extended if series.extended else self.regular
        cdef int64_t time = max(stamp - self.lookback, series.time) if stamp else series.time or sessions.open
        cdef Place place = sessions.place(time, quote, self.status)
        cdef int64_t last = price_in(quote, AT.interval_close) or price_in(quote, AT.last_price)
        cdef Bar newest, bar = series.bars[-1] if series.bars else None
        if not last:
            self.note(NO_PRICE)
            if bar is None or place.time >= (<Bar>series.bars[0]).end:
                return  # no bar can start without a price, so its volume waits for the next trade
            last = bar.prices.close
        elif place.is_outside:
            if not quantity and bar is not None and last == bar.prices.close:
                return  # an index goes on showing its close
            self.note(OUTSIDE_HOURS)
        cdef int64_t gaps = number(quote, AT.gaps) if open_gaps is None else self.gaps_before(quote, open_gaps)
        cdef int64_t volume = quantity - series.quantity
        cdef bint after_gap = gaps > series.gaps or self.follows_missing_files(series, stamp)
        if stamp and bar is not None:
            # Either this stamp is too early for the bar that it joins, or the one that began that was too late.
            newest = <Bar>series.bars[0]
            after_gap |= max(stamp - self.lookback, sessions.open) < newest.start <= series.stamp - self.lookback
        cdef Prices new = series.prices_in(quote, last)
        cdef int128 total = amount_in(quote, AT.total_turnover, series.turnover), turnover = total - series.turnover
        series.quantity, series.turnover, series.gaps, series.time = quantity, total, gaps, place.time
        series.stamp = max(stamp, series.stamp)
        if bar is None:
            self.start(series, quote, new.open, place, sessions)
        for slot in range(len(series.bars)):
            bar = series.bars[slot]
            if place.time >= bar.end:
                bar = self.follow(series, slot, new.open, place)
            bar.prices.high, bar.prices.low = max(bar.prices.high, new.high), min(bar.prices.low, new.low)
            bar.prices.close = new.close
            bar.volume += volume
            bar.turnover += turnover
            bar.after_gap |= after_gap
            self.changed.add(bar, series)
        # The last is the day's. It has the exchange's own running figures, which no gap harms.
        bar.after_gap = False
        bar.prices = Prices(
            price_in(quote, AT.open_price) or bar.prices.open,
            price_in(quote, AT.high_price) or bar.prices.high,
            price_in(quote, AT.low_price) or bar.prices.low,
            price_in(quote, AT.last_price) or last,
        )

    cdef bint follows_missing_files(self, Series series, int64_t stamp) except -1:
        if self.missing_files is None or not stamp:
            return False
        after = (series.stamp - self.begins) // SECOND
        return self.missing_files.hides_trades(after, (stamp - self.begins) // SECOND, self._rules.file_seconds)

    cdef int64_t gaps_before(self, CompactRow quote, open_gaps) except -1:
        if field(quote, AT.late):
            return open_gaps.before(quote)
        if number(quote, AT.gaps) != self.gaps_sent:  # neighbours share the answer
            self.gaps_sent, self.gaps_open = number(quote, AT.gaps), open_gaps.before(quote)
        return self.gaps_open

    cdef start(self, Series series, CompactRow quote, int64_t price, Place place, Sessions sessions):
        cdef Bar bar
        series.identity = quote[IDENTITY]
        series.sent_close = sent_previous_close(quote) or series.sent_close
        intraday = [series.new_bar(length // MINUTE, price, place) for length in self._rules.lengths]
        for bar in intraday:
            bar.is_first = field(quote, AT.sequence) is None
        series.bars = intraday + [series.new_bar(0, price, Place(0, 0, sessions.open, sessions.close, False))]

    cdef Bar follow(self, Series series, Py_ssize_t slot, int64_t price, Place place):
        """The bar that takes a trade after the end of the one in this slot."""
        cdef Bar bar = series.bars[slot]
        if not bar.minutes:  # the day has run past the calendar's close
            bar.end = place.time - place.time % ONE_MINUTE + ONE_MINUTE
            series.look_up_interest(bar)
            return bar
        if not bar.closed:
            self.changed.add(bar, series)
        if self.has_interest:
            if series.past is None:
                series.past = []
            series.past.append(bar)
            self.past.append(series)
            if len(self.past) > KEPT_PAST_BARS:
                del (<Series>self.past.popleft()).past[0]
        bar = series.bars[slot] = series.new_bar(bar.minutes, price, place)
        return bar

    def add_open_interest(self, rows):
        for row in rows:
            if row.market_type in NORMAL and row.ts_event is not None and row.open_interest is not None:
                if row.ts_event >= self.ends:
                    self.note(LATER_DATE)
                else:
                    self.series_of(row.instrument).add_interest(Interest(row.ts_event, row.open_interest), self.changed)

    def settle(self, rows):
        cdef Series series
        cdef Bar bar
        for row in rows:
            if row.market_type in NORMAL:
                series = self.series_of(row.instrument)
                series.official = OFFICIAL.make(row[8:16])
                if series.sent_close == NULL_NUMBER:
                    series.sent_close = row.previous_close_price or NULL_NUMBER
                if not series.bars:
                    series.identity = row[1:7]
                    self.settled.add(series)
                for bar in series.bars:
                    if not (bar.closed and bar.minutes):
                        self.changed.add(bar, series)

    def set_extended(self, instrument, bint extended):
        cdef Series series = self.series_of(instrument) if extended else self.series.get(instrument)
        if series is not None and series.extended != extended:
            if series.identity:  # its bars have begun, in the other hours
                self.is_disordered = True
            else:
                series.extended = extended

    def set_clock(self, int64_t first, int64_t now):
        cdef bint started_late = self.regular is not None and first > self.regular.open + LATE_START
        self.is_disordered |= self.has_first_bars and started_late != self.started_late
        if now < self.clock:
            self.review()
        self.clock, self.started_late = now, started_late

    cdef note(self, reason):
        self.set_aside[reason] = self.set_aside.get(reason, 0) + 1

    cdef Series series_of(self, instrument):
        series = self.series.get(instrument)
        if series is None:
            series = self.series[instrument] = Series(instrument)
        return series

    def review(self):
        self.review_at = 0

    def review_previous_closes(self):
        cdef Series series
        for series in self.series.values():
            if series.identity and self.look_up_previous_close(series) != to_optional(series.previous_close):
                if series.bars:
                    self.changed.add(series.bars[-1], series)
                else:
                    self.settled.add(series)

    cdef look_up_previous_close(self, Series series):
        opening = (<Bar>series.bars[-1]).prices.open if series.bars else field(series.official, 0)
        sent = to_optional(series.sent_close)
        return self.previous_close(self.source, series.instrument, series.identity, self.trade_date, opening, sent)

    def drain(self):
        cdef Series series
        cdef Bar bar
        cdef bint[2] shut = [self.status.is_closed(extended=False), self.status.is_closed(extended=True)]
        cdef ChangedBars changed = self.changed
        self.changed = ChangedBars()
        if self.clock >= self.review_at:
            self.review_at = INT64_MAX
            for series in self.series.values():
                for bar in series.bars:
                    if self.is_closed(series, bar, shut) != bar.closed:
                        changed.add(bar, series)
        for bar, series in zip(changed.bars, changed.series):
            bar.closed = self.is_closed(series, bar, shut)
            bar.is_changed = False
            if bar.minutes or self.daily:
                yield self.output(series, bar)
        while self.settled:
            series = self.settled.pop()
            if self.daily and not series.bars and (bar := self.official_bar(series)) is not None:
                yield self.output(series, bar)

    cdef bint is_closed(self, Series series, Bar bar, bint* shut) noexcept:
        """If it is not, this also notes when to look again."""
        if bar.end <= self.clock or shut[series.extended] or series.official is not None:
            return True
        self.review_at = min(self.review_at, bar.end)
        return False

    cdef Bar official_bar(self, Series series):
        """The day bar of an instrument with no counted quote, if its end-of-day record shows a trade."""
        cdef Sessions sessions = self.extended if series.extended else self.regular
        cdef int64_t close = price_of(series.official.close)
        if not close or (series.official.quantity or 0) <= 0:
            return None
        cdef Bar bar = series.new_bar(0, close, Place(0, 0, sessions.open, sessions.close, False))
        bar.closed = True
        bar.interest.value = from_optional(series.official.open_interest)
        return bar

    cdef tuple output(self, Series series, Bar bar):
        cdef Period period = period_of(bar)
        cdef Prices prices = bar.prices
        cdef object volume = bar.volume, turnover = from_amount(bar.turnover) if self.has_turnover else None
        settlement_price = previous_close = None
        if not bar.minutes:
            previous_close = self.look_up_previous_close(series)
            series.previous_close = from_optional(previous_close)
        if not bar.minutes and series.official is not None:
            opening, high, low, close, settlement_price, quantity, total, _ = series.official[:]
            prices.close = price_of(close) or prices.close
            if (quantity or 0) > volume:  # it knows of trades that no quote showed
                volume, turnover = quantity, total
                prices.open, prices.high = price_of(opening) or prices.open, price_of(high) or prices.high
                prices.low = price_of(low) or prices.low
        self.has_first_bars |= bar.is_first
        symbol, its_series, expiry_date, strike_price, option_type, instrument_type = series.identity
        row = (
            self.source, self.trade_date, series.instrument,
            symbol, its_series, expiry_date, strike_price, option_type, instrument_type,
            period.interval, bar.start, bar.end, prices.open, prices.high, prices.low, prices.close,
            volume or None, turnover, to_optional(bar.interest.value), settlement_price,
            <bint>(bar.after_gap or (bar.is_first and self.started_late)), <bint>bar.closed, previous_close,
        )
        return period.topic, f"{self.source}|{series.instrument}{period.key_ending}", row

    def save(self):
        return {
            "rules": self._rules and self._rules.save(),
            "clock": self.clock,
            "flags": (self.has_quotes, self.started_late, self.has_first_bars),
            "set_aside": self.set_aside,
            "series": ((<Series>series).save() for series in self.series.values()),
            "past": [(<Series>series).instrument for series in self.past],
        }

    def restore(self, saved):
        if saved["rules"]:
            self.rules = BarRules(**saved["rules"])
        self.clock, self.set_aside = saved["clock"], saved["set_aside"]
        self.has_quotes, self.started_late, self.has_first_bars = saved["flags"]
        for fields in saved["series"]:
            self.series_of(shared(fields[0])).restore(fields)
        self.past.extend([self.series[instrument] for instrument in saved["past"]])


@cython.final
cdef class Period:
    """The names that all the bars of one length and start share."""

    cdef int64_t minutes, start
    cdef str topic, interval, key_ending

    def __init__(self, minutes, start):
        self.minutes, self.start = minutes, start
        self.interval = f"{minutes}m" if minutes else DAY_INTERVAL
        self.topic, self.key_ending = f"bars.{self.interval}", f"|{to_datetime(start).isoformat()}"


cdef enum:
    PERIOD_SLOTS = 8191

cdef list PERIODS = [None] * PERIOD_SLOTS  # a cache, by hash


cdef Period period_of(Bar bar):
    cdef Py_ssize_t slot = (<uint64_t>bar.start + 1447 * <uint64_t>bar.minutes) % PERIOD_SLOTS
    cdef Period period = PERIODS[slot]
    if period is None or period.start != bar.start or period.minutes != bar.minutes:
        period = PERIODS[slot] = Period(bar.minutes, bar.start)
    return period
