# One instrument's bars on one trade date. Part of _day.pyx.
# There are half a million bars on a busy day, so they hold machine words and no objects.

cdef int64_t NULL_NUMBER = INT64_MIN
cdef Shape OFFICIAL = shape_of(
    ("open", "high", "low", "close", "settlement_price", "quantity", "turnover", "open_interest")
)


cdef struct Prices:
    int64_t open, high, low, close


cdef struct Interest:
    int64_t stamp, value


cdef inline int64_t from_optional(number) except? -1:
    return NULL_NUMBER if number is None else number


cdef inline object to_optional(int64_t number):
    return None if number == NULL_NUMBER else number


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
        int64_t start, end
        Prices prices
        int64_t volume
        Interest interest
        int minutes  # 0 for the day
        char after_gap
        char is_first  # of its instrument's day, on a source with no sequence numbers
        char closed  # as last published
        char is_changed  # since then

    cdef tuple save(self):
        return (
            self.minutes * ONE_MINUTE, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, from_amount(self.turnover), <bint>self.after_gap, <bint>self.is_first,
            to_optional(self.interest.value), self.interest.stamp, <bint>self.closed,
        )

    cdef Bar restore(self, saved):
        (
            length, self.start, self.end,
            self.prices.open, self.prices.high, self.prices.low, self.prices.close,
            self.volume, turnover, self.after_gap, self.is_first,
            open_interest, self.interest.stamp, self.closed,
        ) = saved
        self.minutes = length // ONE_MINUTE
        self.turnover = to_amount(turnover)
        self.interest.value = from_optional(open_interest)
        return self


@cython.final
cdef class ChangedBars:
    """The bars that are yet to be published, each once, with their series."""

    cdef list bars, series

    def __init__(self):
        self.bars = []
        self.series = []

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
        # Of the last counted quote.
        int128 turnover
        int64_t quantity, gaps, time, stamp, high, low
        list bars  # the newest of each intraday length, then the day's
        list past  # earlier bars that a delayed open interest can still correct; None until there is one
        Interest *interests  # those that a bar yet to start may need, oldest first
        int interest_count
        bint extended  # whether it keeps the extended market's hours
        str instrument
        tuple identity
        CompactRow official  # the end-of-day record's figures
        int64_t sent_close, previous_close  # the day before's: by the feed's account, and as last published

    def __init__(self, instrument):
        self.instrument = instrument
        self.identity = ()
        self.bars = []
        self.sent_close = self.previous_close = NULL_NUMBER

    def __dealloc__(self):
        PyMem_Free(self.interests)

    cdef Bar new_bar(self, int minutes, int64_t price, Place place):
        cdef Bar bar = Bar.__new__(Bar)
        cdef int64_t length = minutes * ONE_MINUTE, start
        bar.minutes = minutes
        bar.prices = Prices(price, price, price, price)
        bar.start = place.start
        bar.end = place.end
        if minutes:
            start = place.time - (place.time - place.origin) % length
            bar.start = max(start, place.start)
            bar.end = min(start + length, place.end)
        bar.interest.value = NULL_NUMBER
        self.look_up_interest(bar)
        return bar

    cdef void look_up_interest(self, Bar bar) noexcept:
        cdef int count = self.interest_count
        while count and self.interests[count - 1].stamp >= bar.end:
            count -= 1
        if count:
            bar.interest = self.interests[count - 1]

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
        new.high = max(new.high, new.open, last)
        new.low = min(new.low, new.open, last)
        # An extreme that has moved was reached since the last counted quote.
        if day_high and day_high != self.high:
            self.high = day_high
            new.high = max(new.high, day_high)
        if day_low and day_low != self.low:
            self.low = day_low
            new.low = min(new.low, day_low)
        return new

    cdef add_interest(self, Interest new, ChangedBars changed):
        cdef Bar bar
        cdef Interest *kept = self.interests
        cdef int at = self.interest_count, spent = 0
        for bar in self.past + self.bars if self.past and new.stamp < self.time else self.bars:
            if bar.interest.stamp <= new.stamp < bar.end:
                if bar.interest.value != new.value:
                    changed.add(bar, self)
                bar.interest = new
        while at and kept[at - 1].stamp > new.stamp:
            at -= 1
        # Bars end on whole minutes, so a minute's last is enough; so are the ends of a run of one value.
        if at and (
            kept[at - 1].stamp // ONE_MINUTE == new.stamp // ONE_MINUTE
            or (at == self.interest_count > 1 and kept[at - 2].value == kept[at - 1].value == new.value)
        ):
            kept[at - 1] = new
        else:
            kept = self.insert_interest(at, new)
        while spent + 1 < self.interest_count and kept[spent + 1].stamp <= self.time:
            spent += 1
        self.interest_count -= spent
        memmove(kept, kept + spent, self.interest_count * sizeof(Interest))

    cdef Interest *insert_interest(self, int at, Interest new) except NULL:
        cdef Interest *kept = <Interest *>PyMem_Realloc(self.interests, (self.interest_count + 1) * sizeof(Interest))
        if not kept:
            raise MemoryError
        memmove(kept + at + 1, kept + at, (self.interest_count - at) * sizeof(Interest))
        kept[at] = new
        self.interests = kept
        self.interest_count += 1
        return kept

    cdef tuple save(self):
        return (
            self.instrument, self.identity, self.extended,
            self.quantity, from_amount(self.turnover), self.gaps, self.time, self.stamp, self.high, self.low,
            self.official, [(each.stamp, each.value) for each in self.interests[: self.interest_count]],
            [(<Bar>bar).save() for bar in self.bars], [(<Bar>bar).save() for bar in self.past or ()],
            to_optional(self.sent_close), to_optional(self.previous_close),
        )

    cdef restore(self, saved):
        (
            _, identity, self.extended,
            self.quantity, turnover, self.gaps, self.time, self.stamp, self.high, self.low,
            official, interests,
            bars, past, *closes,
        ) = saved
        self.identity = tuple([shared(each) for each in identity])
        self.turnover = to_amount(turnover)
        self.official = official and OFFICIAL.make(official)
        for stamp, value in interests:
            self.insert_interest(self.interest_count, Interest(stamp, value))
        self.bars = [Bar().restore(bar) for bar in bars]
        self.past = [Bar().restore(bar) for bar in past] or None
        if closes:
            self.sent_close = from_optional(closes[0])
            self.previous_close = from_optional(closes[1])
