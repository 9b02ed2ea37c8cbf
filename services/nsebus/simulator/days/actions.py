"""Bonuses, splits and consolidations, on the first Wednesday of every month.

Three securities take turns, so that each month has one of each kind. A security's three undo each other,
which keeps its price in bounds however far apart the simulated days are.
"""

from calendar import WEDNESDAY
from datetime import date, timedelta
from typing import Any

NUMBERS = range(11, 14)
"""Of the securities that have them."""
_CYCLE = (("BONUS 1:1", 5), ("FV SPLT FRM RS 10 TO RS 2", 1), ("CNSLDATN RE 1 TO RS 10", 10))
"""Each action, and the multiple of the security's usual price that it leads to."""


def price_multiple(number: int, day: date) -> int:
    return _CYCLE[(_next_month(day) - 1 + number) % len(_CYCLE)][1] if number in NUMBERS else 1


def next_action(number: int, day: date) -> dict[str, Any]:
    """The fields of the notice that is sent on that day."""
    month = _next_month(day)
    return notice(_CYCLE[(month + number) % len(_CYCLE)][0], _ex_date(month))


def notice(description: str, ex_date: date) -> dict[str, Any]:
    is_bonus = description.startswith("BONUS")
    dates = {"record_date": ex_date, "ex_date": ex_date, "date_type": "R"}
    return dates | {
        "instrument_type": "0",
        "bonus": is_bonus,
        "other": not is_bonus,
        "description": description,
    }


def _next_month(day: date) -> int:
    """That of the next ex-date, counted from the year 0."""
    month = day.year * 12 + day.month - 1
    return month + (day >= _ex_date(month))


def _ex_date(month: int) -> date:
    first = date(month // 12, month % 12 + 1, 1)
    return first + timedelta((WEDNESDAY - first.weekday()) % 7)
