"""Continuous futures: `NIFTY-I` is the nearest, `-II` the next and `-III` the far one. Pure.

Dates are in days since 1970.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from nsebus.base.clock import to_date
from nsebus.client.following import Identities
from nsebus.derived.identity.names import Tenure

_RANKS = {"I": 0, "II": 1, "III": 2}


class Continuous(NamedTuple):
    name: str
    symbol: str
    rank: int
    """0 for the nearest."""


class FutureClose(NamedTuple):
    """As much of a future's day bar as places it."""

    trade_date: int
    instrument: str
    expiry_date: int
    close: int


class FutureTerm(NamedTuple):
    """The days on which one contract is the continuous future."""

    tenures: list[Tenure]
    factor: float
    """Brings its prices to the level of the newest contract's."""


def continuous(name: str) -> Continuous | None:
    symbol, _, numeral = name.rpartition("-")
    return Continuous(name, symbol, _RANKS[numeral]) if symbol and numeral in _RANKS else None


class Futures:
    """One underlying's, in order of expiry. A contract whose expiry was moved counts once."""

    def __init__(self, bars: Iterable[FutureClose], identities: Identities) -> None:
        expiries: dict[tuple[Tenure, ...], int] = {}
        self._closes: defaultdict[tuple[Tenure, ...], dict[int, int]] = defaultdict(dict)
        for day, name, expiry_date, close in sorted(bars):
            contract = tuple(identities.of_instrument(name, day))
            expiries[contract] = expiry_date
            self._closes[contract][day] = close
        self._contracts = sorted(expiries, key=lambda contract: expiries[contract])
        self._expiries = sorted(expiries.values())
        self._days = sorted({day for closes in self._closes.values() for day in closes})

    def stretches(self, rank: int) -> list[FutureTerm]:
        """Newest first. Every rank rolls after the nearest contract's expiry day."""
        found = []
        factor = 1.0
        for nearest in reversed(range(len(self._contracts) - rank)):
            start = self._expiries[nearest - 1] + 1 if nearest else 0
            stop = self._expiries[nearest] + 1
            factor *= self._roll(nearest, rank) or 1
            tenures = [
                Tenure(name, max(start, since), min(stop, until))
                for name, since, until in self._contracts[nearest + rank]
            ]
            found.append(FutureTerm(tenures, factor))
        return found

    def unpriced_rolls(self, future: Continuous, days: range) -> Iterator[str]:
        """Those within these days that cannot be adjusted for, each with its remedy."""
        for nearest, expiry in enumerate(self._expiries[: len(self._contracts) - future.rank - 1]):
            if expiry in days and expiry + 1 in days and self._roll(nearest, future.rank) is None:
                yield (
                    f"{future.name} rolls after {to_date(expiry)}, and its two contracts did not both close "
                    "on that day; load that day"
                )

    def _roll(self, nearest: int, rank: int) -> float | None:
        """The new contract's close over the old one's, on the nearest one's expiry day."""
        expiry = self._expiries[nearest]
        if self._days[-1] <= expiry or nearest + rank + 1 == len(self._contracts):
            return 1
        old, new = (self._closes[contract].get(expiry) for contract in self._contracts[nearest + rank :][:2])
        return new / old if old and new else None
