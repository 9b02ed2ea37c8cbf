"""One instrument's bars on one trade date."""

from bisect import insort
from dataclasses import dataclass, field, fields
from operator import attrgetter, itemgetter
from typing import Any, Self

from nsebus.processors.markets.rows import Quote

KEPT_INTERESTS = 64

Changed = dict["Bar", "Series"]
"""The bars that are yet to be published, each with its series."""


@dataclass(slots=True, eq=False)
class Bar:
    length: int
    """In microseconds; 0 for the day."""
    start: int
    end: int
    open: int
    high: int
    low: int
    close: int
    volume: int = 0
    turnover: int = 0
    partial: bool = False
    inputs: int = 0
    open_interest: int | None = None
    interest_at: int = 0
    closed: bool = False
    """As last published."""


_BAR_FIELDS = attrgetter(*(each.name for each in fields(Bar)))


@dataclass(slots=True, eq=False)
class Series:
    instrument: str
    identity: tuple[Any, ...] = ()
    extended: bool = False
    """Whether it keeps the extended market's hours."""
    # These six are of the last counted quote.
    quantity: int = 0
    turnover: int = 0
    gaps: int = 0
    time: int = 0
    high: int | None = None
    low: int | None = None
    # These three are from the end-of-day record.
    settlements: int = 0
    official_close: int | None = None
    settlement_price: int | None = None
    interests: list[tuple[int, int]] = field(default_factory=list)
    """Stamps and values that a bar yet to start may need, oldest first."""
    bars: list[Bar] = field(default_factory=list)
    """The newest of each intraday length, then the day's."""
    past: list[Bar] = field(default_factory=list)
    """Earlier bars that a delayed open interest can still correct."""

    def begin(self, price: int, time: int, hours: tuple[int, int], lengths: tuple[int, ...]) -> None:
        self.bars = [self.new_bar(length, price, time, hours) for length in (*lengths, 0)]

    def new_bar(self, length: int, price: int, time: int, hours: tuple[int, int]) -> Bar:
        start, end = hours
        if length:
            start = time - (time - start) % length
            end = min(start + length, end)
        bar = Bar(length, start, end, price, price, price, price)
        for stamp, value in self.interests:
            if stamp < end:
                bar.interest_at, bar.open_interest = stamp, value
        return bar

    def prices(self, quote: Quote, last: int) -> tuple[int, int, int, int]:
        """The open, high, low and close that a counted quote brings. A price of 0 is one not sent."""
        opening = high = low = close = last
        if quote.interval_close:
            close = quote.interval_close
            opening = quote.interval_open or close
            high = max(quote.interval_high or close, opening, close)
            low = min(quote.interval_low or close, opening, close)
        if not self.bars and quote.open_price:
            opening = quote.open_price
            high, low = max(high, opening), min(low, opening)
        # An extreme that has moved was reached since the last counted quote.
        if quote.high_price != self.high and quote.high_price:
            self.high = quote.high_price
            high = max(high, self.high)
        if quote.low_price != self.low and quote.low_price:
            self.low = quote.low_price
            low = min(low, self.low)
        return opening, high, low, close

    def add_interest(self, stamp: int, value: int, changed: Changed) -> None:
        delayed = stamp < self.time
        for bar in self.past + self.bars if delayed else self.bars:
            if bar.interest_at <= stamp < bar.end:
                bar.interest_at = stamp
                if bar.open_interest != value:
                    bar.open_interest = value
                    bar.inputs += 1
                    changed[bar] = self
        kept = self.interests
        if len(kept) > 1 and kept[-2][1] == kept[-1][1] == value and kept[-1][0] <= stamp:
            kept.pop()  # of a run of one value, the ends are enough
        insort(kept, (stamp, value), key=itemgetter(0))
        while len(kept) > KEPT_INTERESTS or (len(kept) > 1 and kept[1][0] <= self.time):
            del kept[0]

    def save(self) -> list[Any]:
        return [*_PLAIN_FIELDS(self), list(map(_BAR_FIELDS, self.bars)), list(map(_BAR_FIELDS, self.past))]

    @classmethod
    def restore(cls, saved: list[Any]) -> Self:
        series = cls(*saved[:-2])
        series.identity = tuple(series.identity)
        series.interests = [(stamp, value) for stamp, value in series.interests]
        series.bars, series.past = ([Bar(*bar) for bar in bars] for bars in saved[-2:])
        return series


_PLAIN_FIELDS = attrgetter(*(each.name for each in fields(Series)[:-2]))
