"""The futures and options that are listed, busiest first."""

import heapq
import itertools
import math
from collections.abc import Iterator
from datetime import date, timedelta
from random import Random
from typing import Any, NamedTuple

from nsebus.simulator.days.changes import DIVIDEND_STEPS, InstrumentChanges
from nsebus.simulator.days.prices import DAILY_VOLATILITY, placeholder_symbol
from nsebus.simulator.days.trading import on_tick, rupees

# A Zipf-Mandelbrot law, fitted to the trades of the 15,762 contracts that traded on 14 November 2025.
_RANK_OFFSET, _EXPONENT = 4, 1.52
_MOST_STOCKS = 210
_CARRY_A_DAY = 0.0002
_TUESDAY = 1


class Underlying(NamedTuple):
    symbol: str
    kind: str
    """IDX or STK."""
    spot: int
    strike_step: int
    lot: int
    obscurity: float
    """How many strikes from the money a NIFTY option would be, to trade as little."""
    number: int


_INDICES = (
    Underlying("NIFTY", "IDX", 25_000_00, 50_00, 75, 0, 0),
    Underlying("BANKNIFTY", "IDX", 56_000_00, 100_00, 35, 5, 1),
    Underlying("FINNIFTY", "IDX", 27_000_00, 50_00, 65, 12, 2),
)


class Contract(NamedTuple):
    underlying: Underlying
    expiry: date
    days_left: int
    strike: int = 0
    option_type: str | None = None

    def fields(self) -> dict[str, Any]:
        return {
            "instrument_type": ("OPT" if self.option_type else "FUT") + self.underlying.kind,
            "symbol": self.underlying.symbol,
            "expiry_date": self.expiry,
            "strike_price": rupees(self.strike) if self.option_type else None,
            "option_type": self.option_type,
        }

    @property
    def token(self) -> int:
        """It stays the same from day to day, and is given out again four months later."""
        chain = self.underlying.number * 4 + self.expiry.month % 4
        steps = self.strike // self.underlying.strike_step
        return 35_001 + (chain * 100_000 + steps) * 2 + (self.option_type == "PE")

    def after(self, changes: InstrumentChanges) -> "Contract":
        """As it is listed once those have been made."""
        old = self.underlying
        dividend = DIVIDEND_STEPS * old.strike_step * changes.has_paid_dividend(old.symbol)
        shares = changes.shares_for_one(old.symbol)
        new = old._replace(
            symbol=changes.symbol(old.symbol),
            spot=on_tick((old.spot - dividend) / shares),
            lot=old.lot * shares,
        )
        strike = max(self.strike - dividend, self.strike // 100) // shares
        expiry = self.expiry + timedelta(changes.has_moved_expiries(old.symbol))
        return self._replace(underlying=new, expiry=expiry, strike=strike)

    def price(self, spot: float) -> int:
        forward = spot * (1 + _CARRY_A_DAY * self.days_left)
        if not self.option_type:
            return on_tick(forward)
        # A softened pay-off: close enough to Black and Scholes, at a fraction of the cost.
        in_money = forward - self.strike if self.option_type == "CE" else self.strike - forward
        width = spot * DAILY_VOLATILITY * math.sqrt(self.days_left + 1) / 2
        return on_tick(max(in_money, 0) + width * math.log1p(math.exp(-abs(in_money) / width)))


def list_contracts(day: date, count: int, random: Random) -> list[Contract]:
    stocks = [_stock(number, random) for number in range(1, min(count // 100 + 3, _MOST_STOCKS) + 1)]
    chains = [
        _chain(Contract(underlying, expiry, (expiry - day).days), underlying.obscurity + 4 * month)
        for underlying in (*_INDICES, *stocks)
        for month, expiry in enumerate(itertools.islice(_expiries(day), 3))
    ]
    by_obscurity = heapq.merge(*chains, key=lambda pair: pair[0])
    return [contract for _, contract in itertools.islice(by_obscurity, count)]


def trade_weights(count: int) -> list[float]:
    """How often each contract trades, beside the others."""
    return [(rank + _RANK_OFFSET) ** -_EXPONENT for rank in range(1, count + 1)]


def _stock(number: int, random: Random) -> Underlying:
    step = random.choice((1_00, 2_50, 5_00, 10_00, 20_00, 50_00))
    spot = on_tick(step * random.uniform(80, 120))
    symbol = placeholder_symbol(number)
    return Underlying(
        symbol, "STK", spot, step, 750_000 // step, 7 + math.log(number), len(_INDICES) + number
    )


def _expiries(day: date) -> Iterator[date]:
    """The last Tuesday of each month."""
    tuesday = day + timedelta(days=(_TUESDAY - day.weekday()) % 7)
    while True:
        following = tuesday + timedelta(weeks=1)
        if following.month != tuesday.month:
            yield tuesday
        tuesday = following


def _chain(future: Contract, obscurity: float) -> Iterator[tuple[float, Contract]]:
    """The future, then its options from the money outwards."""
    yield obscurity, future
    step = future.underlying.strike_step
    money = round(future.underlying.spot / step)
    for distance in itertools.count():
        for steps in sorted({money - distance, money + distance}):
            for side in ("CE", "PE") if steps > 0 else ():
                yield obscurity + distance, future._replace(strike=steps * step, option_type=side)
