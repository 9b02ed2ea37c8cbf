"""A week in which instruments change their names, for trying out what follows them."""

from datetime import date
from typing import NamedTuple

from nsebus.simulator.days.prices import placeholder_symbol

BONUS_SYMBOL, DIVIDEND_SYMBOL, RENAMED_SYMBOL, MOVED_SYMBOL = map(placeholder_symbol, (1, 2, 3, 4))
NEW_SYMBOL = "RENAMED3"
MOVED_EXPIRY_SYMBOL = "BANKNIFTY"
DIVIDEND_STEPS = 3
"""The dividend is so many strike steps, which is over 2% of the price."""
BONUS_DAY = 3


class InstrumentChanges(NamedTuple):
    """What has changed by one day of the week. The default is a market that is left alone."""

    day: int = 0
    """How many weekdays have passed since the first."""
    bonus_date: date | None = None

    @classmethod
    def on(cls, day: date, first: date | None) -> "InstrumentChanges":
        if first is None:
            return cls()
        dates = [date.fromordinal(each) for each in range(first.toordinal(), first.toordinal() + 14)]
        weekdays = [first, *(each for each in dates[1:] if each.weekday() < 5)]
        return cls(sum(each <= day for each in weekdays[1:]), weekdays[BONUS_DAY])

    def symbol(self, usual: str) -> str:
        return NEW_SYMBOL if usual == RENAMED_SYMBOL and self.day >= 1 else usual

    def is_in_be(self, symbol: str) -> bool:
        return symbol == MOVED_SYMBOL and self.day in (2, 3)

    def has_paid_dividend(self, symbol: str) -> bool:
        return symbol == DIVIDEND_SYMBOL and self.day >= 2

    def shares_for_one(self, symbol: str) -> int:
        return 2 if symbol == BONUS_SYMBOL and self.day >= BONUS_DAY else 1

    def has_moved_expiries(self, symbol: str) -> bool:
        return symbol == MOVED_EXPIRY_SYMBOL and self.day >= 4


NO_CHANGES = InstrumentChanges()
