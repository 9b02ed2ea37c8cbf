# One instrument's bars on one trade date. Part of _day.pyx.

cdef object STAMP = itemgetter(0)


cdef struct Prices:
    int64_t open, high, low, close


cdef inline int64_t price_of(sent) except? -1:
    """0 for one that was not sent."""
    return 0 if sent is None else max(<int64_t>sent, 0)


cdef inline int64_t price_in(CompactRow quote, Py_ssize_t position) except? -1:
    return max(number(quote, position), 0)


@cython.final
@cython.no_gc
cdef class Bar:
    cdef:
        int128 turnover
        int64_t length  # in microseconds; 0 for the day
        int64_t start, end
        Prices prices
        int64_t volume, interest_at
        object open_interest
        bint after_gap
        bint is_first  # of its instrument's day, on a source with no sequence numbers
        bint closed  # as last published
        bint is_changed  # since then

    cdef tuple save(self):
        return (
            self.length, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, from_amount(self.turnover), self.after_gap, self.is_first,
            self.open_interest, self.interest_at, self.closed,
        )

    cdef Bar restore(self, saved):
        (
            self.length, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, turnover, self.after_gap, self.is_first,
            self.open_interest, self.interest_at, self.closed,
        ) = saved
        self.turnover = to_amount(turnover)
        return self


@cython.final
cdef class ChangedBars:
    """The bars that are yet to be published, each once, with their series."""

    cdef list bars, series

    def __init__(self):
        self.bars, self.series = [], []

    cdef inline int add(self, Bar bar, series) except -1:
        if not bar.is_changed:
            bar.is_changed = True
            self.bars.append(bar)
            self.series.append(series)
        return 0


@cython.final
@cython.no_gc
cdef class Series:
    cdef:
        str instrument
        tuple identity
        bint extended  # whether it keeps the extended market's hours
        # Of the last counted quote.
        int64_t quantity, gaps, time, stamp, high, low
        int128 turnover
        object official  # the end-of-day record's figures, from its open on
        list interests  # stamps and values that a bar yet to start may need, oldest first
        list bars  # the newest of each intraday length, then the day's
        tuple past  # earlier bars that a delayed open interest can still correct

    def __init__(self, instrument):
        self.instrument, self.identity = instrument, ()
        self.interests, self.bars, self.past = [], [], ()

    cdef Bar new_bar(self, int64_t length, int64_t price, Place place):
        cdef Bar bar = Bar.__new__(Bar)
        bar.length, bar.start, bar.end = length, place.start, place.end
        bar.prices = Prices(price, price, price, price)
        if length:
            bar.start = place.time - (place.time - place.origin) % length
            bar.start, bar.end = max(bar.start, place.start), min(bar.start + length, place.end)
        self.look_up_interest(bar)
        return bar

    cdef look_up_interest(self, Bar bar):
        cdef Py_ssize_t count = len(self.interests)
        if count and self.interests[count - 1][0] >= bar.end:
            count = bisect_left(self.interests, bar.end, key=STAMP)
        if count:
            bar.interest_at, bar.open_interest = self.interests[count - 1]

    cdef Prices prices_in(self, CompactRow quote, int64_t last) except *:
        """What a counted quote brings, given its last price."""
        cdef Prices new = Prices(last, last, last, last)
        cdef int64_t day_high = price_in(quote, AT.high_price)
        cdef int64_t day_low = price_in(quote, AT.low_price)
        if number(quote, AT.interval_close):
            new.open = price_in(quote, AT.interval_open) or last
            new.high = price_in(quote, AT.interval_high)
            new.low = price_in(quote, AT.interval_low) or last
        if not self.bars:
            new.open = price_in(quote, AT.open_price) or new.open
        new.high, new.low = max(new.high, new.open, last), min(new.low, new.open, last)
        # An extreme that has moved was reached since the last counted quote.
        if day_high and day_high != self.high:
            self.high, new.high = day_high, max(new.high, day_high)
        if day_low and day_low != self.low:
            self.low, new.low = day_low, min(new.low, day_low)
        return new

    cdef add_interest(self, int64_t stamp, value, ChangedBars changed):
        cdef Bar bar
        cdef list kept = self.interests
        cdef Py_ssize_t at = len(kept)
        for bar in [*self.past, *self.bars] if stamp < self.time else self.bars:
            if bar.interest_at <= stamp < bar.end:
                bar.interest_at = stamp
                if bar.open_interest != value:
                    bar.open_interest = value
                    changed.add(bar, self)
        while at and kept[at - 1][0] > stamp:
            at -= 1
        # Bars end on whole minutes, so a minute's last is enough; so are the ends of a run of one value.
        if at and (
            kept[at - 1][0] // ONE_MINUTE == stamp // ONE_MINUTE
            or (at == len(kept) > 1 and kept[-2][1] == kept[-1][1] == value)
        ):
            kept[at - 1] = (stamp, value)
        else:
            kept.insert(at, (stamp, value))
        while len(kept) > 1 and kept[1][0] <= self.time:
            del kept[0]

    cdef tuple save(self):
        return (
            self.instrument, self.identity, self.extended,
            self.quantity, from_amount(self.turnover), self.gaps, self.time, self.stamp, self.high, self.low,
            self.official, self.interests,
            [(<Bar>bar).save() for bar in self.bars], [(<Bar>bar).save() for bar in self.past],
        )

    cdef restore(self, saved):
        (
            _, identity, self.extended,
            self.quantity, turnover, self.gaps, self.time, self.stamp, self.high, self.low,
            self.official, self.interests,
            bars, past,
        ) = saved
        self.identity, self.turnover = tuple([shared(each) for each in identity]), to_amount(turnover)
        self.bars = [Bar().restore(bar) for bar in bars]
        self.past = tuple([Bar().restore(bar) for bar in past])
