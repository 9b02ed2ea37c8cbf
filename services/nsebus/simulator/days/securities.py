"""The cash market that both file products describe."""

from collections.abc import Iterator
from random import Random
from typing import Any

from nsebus.base.clock import MINUTE, to_datetime
from nsebus.simulator.days.actions import price_multiple
from nsebus.simulator.days.changes import NO_CHANGES, InstrumentChanges
from nsebus.simulator.days.prices import Walk, placeholder_company, placeholder_symbol
from nsebus.simulator.days.trading import TICK, Traded, TradingHours, on_tick, rupees

PRE_OPEN_STARTS, PRE_OPEN_MATCHES = -15 * MINUTE, -7 * MINUTE
"""From the open."""
BE_TOKENS = 2_000_000
"""Added to a share's token while it is in that series."""


class SimulatedSecurity:
    """What it is depends on the seed alone, so that one day's master holds for the next."""

    def __init__(
        self,
        number: int,
        seed: int,
        session: TradingHours,
        random: Random,
        series: str = "EQ",
        changes: InstrumentChanges = NO_CHANGES,
    ) -> None:
        usual = placeholder_symbol(number)
        symbol = changes.symbol(usual)
        token = 100 + number
        if changes.is_in_be(usual):
            series = "BE"
            token += BE_TOKENS
        standing = Random(f"security {number} {seed}")
        reference = on_tick(min(standing.lognormvariate(10.8, 1) + 10_00, 8000_00))
        reference *= price_multiple(number, to_datetime(session.open).date())
        reference = on_tick(reference / changes.shares_for_one(usual))
        self.number = number
        self.instrument = f"{symbol}-{series}"
        self.traded = Traded(session, reference)
        self.listing: dict[str, Any] = {
            "token": token,
            "symbol": symbol,
            "series": series,
            "isin": f"XX{number:010}",
            "company_name": placeholder_company(number),
            "issued_capital": standing.randrange(10, 2000) * 1_000_000,
            "face_value": rupees(10_00),
            "lot_size": 1,
            "tick_size": rupees(TICK),
            "low_price_range": rupees(on_tick(reference * 0.8)),
            "high_price_range": rupees(on_tick(reference * 1.2)),
        }
        self.quoted_at = 0
        self._random = random
        self._walk = Walk(random, session.open + PRE_OPEN_STARTS, reference)

    def trade(self, at: int) -> None:
        self.traded.trade(at, on_tick(self._walk.at(at)), int(1 + self._random.expovariate(1 / 400)))

    def quote(self, at: int) -> dict[str, Any]:
        last, depth = self.traded.day.close, self._random.randrange
        self.quoted_at = at
        is_closing = at > self.traded.session.close - 30 * MINUTE
        orders = {
            "ts_event": to_datetime(at),
            "market_type": "N",
            "bid_price": rupees(last - TICK),
            "bid_quantity": depth(1, 2000),
            "ask_price": rupees(last + TICK),
            "ask_quantity": depth(1, 2000),
            "total_bid_quantity": depth(2000, 90_000),
            "total_ask_quantity": depth(2000, 90_000),
            "indicative_close_price": rupees(self.traded.official_close if is_closing else 0),
        }
        return self.listing | self.traded.so_far() | orders

    def auction(self, at: int, market_type: str) -> dict[str, Any]:
        """While orders are collected: a likely price, and no trade yet."""
        return self.quote(at) | {
            "market_type": market_type,
            "bid_bbmm": "MARKET_MAKER" if market_type == "C" else "NONE",
            "ask_bbmm": "NONE",
            "open_price": rupees(on_tick(self._walk.at(at))),
            "first_open_price": rupees(0),
            "indicative_quantity": self._random.randrange(1, 5000),
        }


class CashMarket:
    def __init__(
        self,
        count: int,
        seed: int,
        session: TradingHours,
        random: Random,
        changes: InstrumentChanges = NO_CHANGES,
    ) -> None:
        self.changes = changes
        self.normal = [
            SimulatedSecurity(number, seed, session, random, changes=changes)
            for number in range(1, count + 1)
        ]
        self.auctioned = {
            "C": SimulatedSecurity(count + 1, seed, session, random, "SM"),
            "G": SimulatedSecurity(count + 2, seed, session, random, "BE"),
        }
        """By market type."""
        self.listed = [*self.normal, *self.auctioned.values()]
        self._random = random

    def active(self) -> Iterator[SimulatedSecurity]:
        """Those that trade in the next interval: the first few always, and the others less and less."""
        return (security for security in self.normal if self._random.random() < 2 / security.number**0.5)

    def openings(self, at: int) -> list[dict[str, Any]]:
        """Quotes for those whose pre-open trade no quote of the normal market has shown yet.

        Only such a quote counts in a bar. They leave the day's random numbers as they were.
        """
        state = self._random.getstate()
        unshown = [s for s in self.normal if s.traded.minutes and s.quoted_at < s.traded.session.open]
        quotes = [security.quote(at) for security in unshown]
        self._random.setstate(state)
        return quotes

    def traded(self) -> dict[str, Traded]:
        return {security.instrument: security.traded for security in self.normal if security.traded.minutes}
