"""The simulator's own account of what traded. Money is in paise."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple

from nsebus.base.clock import MINUTE

TICK = 5
_CLOSING_PERIOD = 30 * MINUTE


class TradingHours(NamedTuple):
    open: int
    close: int


def rupees(paise: int) -> Decimal:
    return Decimal(paise).scaleb(-2)


def on_tick(paise: float) -> int:
    return max(1, round(paise / TICK)) * TICK


@dataclass(slots=True)
class Candle:
    open: int
    high: int
    low: int
    close: int
    volume: int
    turnover: int

    def extend(self, later: "Candle") -> None:
        self.high = max(self.high, later.high)
        self.low = min(self.low, later.low)
        self.close = later.close
        self.volume += later.volume
        self.turnover += later.turnover

    @property
    def average(self) -> int:
        return (self.turnover + self.volume // 2) // self.volume if self.volume else 0


class Traded:
    """One instrument's trades, kept by the minute."""

    __slots__ = ("day", "minutes", "previous_close", "session")

    def __init__(self, session: TradingHours, previous_close: int) -> None:
        self.session = session
        self.previous_close = previous_close
        self.day = Candle(0, 0, 0, previous_close, 0, 0)
        self.minutes: dict[int, Candle] = {}

    def trade(self, at: int, price: int, quantity: int) -> None:
        """Give trades in order of time. One before the open belongs to the first minute."""
        trade = Candle(price, price, price, price, quantity, price * quantity)
        if not self.minutes:
            self.day = Candle(price, price, price, price, 0, 0)
        self.day.extend(trade)
        minute = max(at - at % MINUTE, self.session.open)
        if candle := self.minutes.get(minute):
            candle.extend(trade)
        else:
            self.minutes[minute] = trade

    def bars(self, minutes: int) -> dict[int, Candle]:
        """By their start, laid from the open."""
        bars: dict[int, Candle] = {}
        for minute, candle in self.minutes.items():
            start = minute - (minute - self.session.open) % (minutes * MINUTE)
            if start in bars:
                bars[start].extend(candle)
            else:
                bars[start] = replace(candle)
        return bars

    @property
    def official_close(self) -> int:
        """The weighted average of the last half hour, or the last price if nothing traded then."""
        closing = Candle(0, 0, 0, 0, 0, 0)
        for minute, candle in self.minutes.items():
            if minute >= self.session.close - _CLOSING_PERIOD:
                closing.extend(candle)
        return on_tick(closing.average) if closing.volume else self.day.close

    def so_far(self) -> dict[str, Any]:
        """The fields that a quote has about its day."""
        return {
            "last_price": rupees(self.day.close),
            "open_price": rupees(self.day.open),
            "high_price": rupees(self.day.high),
            "low_price": rupees(self.day.low),
            "close_price": rupees(self.previous_close),
            "average_price": rupees(self.day.average),
            "total_quantity": self.day.volume,
            "total_turnover": rupees(self.day.turnover),
        }

    def at_end_of_day(self) -> dict[str, Any]:
        return self.so_far() | {
            "close_price": rupees(self.official_close),
            "previous_close_price": rupees(self.previous_close),
        }
