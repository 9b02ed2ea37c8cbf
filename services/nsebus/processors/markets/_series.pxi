# One instrument's bars on one trade date. Part of _day.pyx.

cdef Py_ssize_t KEPT_INTERESTS = 64
cdef object STAMP = itemgetter(0)


cdef struct Hours:
    int64_t open, close


cdef struct Prices:
    int64_t open, high, low, close


@cython.final
@cython.no_gc
cdef class Bar:
    cdef:
        int64_t length  # in microseconds; 0 for the day
        int64_t start, end
        Prices prices
        int64_t volume, inputs, interest_at
        object turnover  # it can pass 64 bits
        object open_interest
        bint partial
        bint closed  # as last published

    cdef tuple save(self):
        return (
            self.length, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, self.turnover, self.partial, self.inputs,
            self.open_interest, self.interest_at, self.closed,
        )

    cdef Bar restore(self, saved):
        (
            self.length, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, self.turnover, self.partial, self.inputs,
            self.open_interest, self.interest_at, self.closed,
        ) = saved
        return self


@cython.final
@cython.no_gc
cdef class Series:
    cdef:
        str instrument
        tuple identity
        bint extended  # whether it keeps the extended market's hours
        # Of the last counted quote.
        int64_t quantity, gaps, time, high, low
        object turnover
        # From the end-of-day record.
        int64_t settlements
        object official_close, settlement_price
        list interests  # stamps and values that a bar yet to start may need, oldest first
        list bars  # the newest of each intraday length, then the day's
        list past  # earlier bars that a delayed open interest can still correct

    def __init__(self, instrument):
        self.instrument, self.identity, self.turnover = instrument, (), 0
        self.interests, self.bars, self.past = [], [], []

    cdef Bar new_bar(self, int64_t length, int64_t price, int64_t time, Hours hours):
        cdef Bar bar = Bar.__new__(Bar)
        bar.length, bar.start, bar.end, bar.turnover = length, hours.open, hours.close, 0
        bar.prices = Prices(price, price, price, price)
        if length:
            bar.start = time - (time - hours.open) % length
            bar.end = min(bar.start + length, hours.close)
        for stamp, value in self.interests:
            if stamp < bar.end:
                bar.interest_at, bar.open_interest = stamp, value
        return bar

    cdef Prices prices_in(self, quote) except *:
        """What a counted quote brings. A price of 0 is one that was not sent."""
        cdef int64_t last = quote.interval_close or quote.last_price
        cdef Prices new = Prices(last, last, last, last)
        cdef int64_t day_high = quote.high_price or 0, day_low = quote.low_price or 0
        if quote.interval_close:
            new = Prices(quote.interval_open or last, quote.interval_high or last, quote.interval_low or last, last)
        if not self.bars and quote.open_price:
            new.open = quote.open_price
        new.high, new.low = max(new.high, new.open, last), min(new.low, new.open, last)
        # An extreme that has moved was reached since the last counted quote.
        if day_high and day_high != self.high:
            self.high, new.high = day_high, max(new.high, day_high)
        if day_low and day_low != self.low:
            self.low, new.low = day_low, min(new.low, day_low)
        return new

    cdef add_interest(self, int64_t stamp, value, dict changed):
        cdef Bar bar
        for bar in self.past + self.bars if stamp < self.time else self.bars:
            if bar.interest_at <= stamp < bar.end:
                bar.interest_at = stamp
                if bar.open_interest != value:
                    bar.open_interest = value
                    bar.inputs += 1
                    changed[bar] = self
        kept = self.interests
        if len(kept) > 1 and kept[-2][1] == kept[-1][1] == value and kept[-1][0] <= stamp:
            kept.pop()  # of a run of one value, the ends are enough
        insort(kept, (stamp, value), key=STAMP)
        while len(kept) > KEPT_INTERESTS or (len(kept) > 1 and kept[1][0] <= self.time):
            del kept[0]

    cdef tuple save(self):
        return (
            self.instrument, self.identity, self.extended,
            self.quantity, self.turnover, self.gaps, self.time, self.high, self.low,
            self.settlements, self.official_close, self.settlement_price, self.interests,
            [(<Bar>bar).save() for bar in self.bars], [(<Bar>bar).save() for bar in self.past],
        )

    cdef Series restore(self, saved):
        (
            self.instrument, identity, self.extended,
            self.quantity, self.turnover, self.gaps, self.time, self.high, self.low,
            self.settlements, self.official_close, self.settlement_price, self.interests,
            bars, past,
        ) = saved
        self.identity = tuple(identity)
        self.bars = [Bar().restore(bar) for bar in bars]
        self.past = [Bar().restore(bar) for bar in past]
        return self
