"""Placeholder companies, and prices that wander as a share's does."""

import math
from random import Random

from nsebus.base.clock import MINUTE

DAILY_VOLATILITY = 0.012
_VOLATILITY_PER_ROOT_MICROSECOND = DAILY_VOLATILITY / math.sqrt(375 * MINUTE)


def placeholder_symbol(number: int) -> str:
    """Real symbols hold `&` and `-`, so some of these do."""
    return {2: "SAMPLE&2", 3: "SAMPLE-3"}.get(
        number, f"SAMPLE{number}" if number < 10_000 else f"SMP{number}"
    )


def placeholder_company(number: int) -> str:
    return f"Sample Company {number} Ltd"


class Walk:
    """A random walk that moves only when asked, by as much as the time since then calls for."""

    def __init__(self, random: Random, start: int, price: float) -> None:
        self._gauss = random.gauss
        self._time = start
        self._price = price

    def at(self, time: int) -> float:
        if time > self._time:
            spread = _VOLATILITY_PER_ROOT_MICROSECOND * math.sqrt(time - self._time)
            self._price *= math.exp(self._gauss(0, spread))
            self._time = time
        return self._price
