"""Tells which notices speak of the same corporate action.

NSE repeats a notice for days and in several series. It may respell it, correct its ratio, or move its date.
"""

from collections.abc import Iterable
from typing import NamedTuple

from nsebus.derived.actions.purposes import Purpose

LATE_REVISION_DAYS = 14
"""No company has two bonuses or splits so close, so such a notice this soon after an ex-date postpones it."""


class Notice(NamedTuple):
    """One wording of an action. Dates are in days since 1970."""

    last_sent: int
    """The newest trade date that had it."""
    raw_offset: int
    ex_date: int
    description: str
    first_sent: int
    purpose: Purpose


def standing(notices: Iterable[Notice]) -> list[Notice]:
    """One for each action, by ex-date."""
    kept: list[Notice] = []
    for notice in sorted(notices, key=lambda each: each[:4]):
        if not any(_includes(other, notice) for other in kept):
            kept = [*(other for other in kept if not _revises(notice, other)), notice]
    return sorted(kept, key=lambda each: (each.ex_date, each.description))


def _includes(whole: Notice, part: Notice) -> bool:
    """As BONUS 1:1/FV SPL 10 TO 2 includes BONUS 1:1, and both include a bare BONUS."""
    if whole.ex_date != part.ex_date or not part.purpose.parts:
        return False
    factors = dict(whole.purpose.parts)
    agrees = all(kind in factors and factor in (None, factors[kind]) for kind, factor in part.purpose.parts)
    says_more = (
        whole.purpose.parts != part.purpose.parts or whole.purpose.is_understood > part.purpose.is_understood
    )
    return agrees and says_more


def _revises(new: Notice, old: Notice) -> bool:
    ours, theirs = new.purpose, old.purpose
    is_later = new.first_sent > old.last_sent
    if not (ours.parts and theirs.parts):
        if ours.parts or theirs.parts or ours.kind != theirs.kind:
            return False
        is_same = new.description == old.description or (
            ours.dividend is not None and ours.dividend == theirs.dividend
        )
        if new.ex_date == old.ex_date:  # an amount often comes after the date has been announced
            return is_later and (is_same or theirs.dividend is None)
        return is_same and old.last_sent < new.last_sent and new.first_sent < old.ex_date
    if not dict(ours.parts).keys() & dict(theirs.parts).keys():
        return False
    if new.ex_date == old.ex_date:
        return is_later or bool(set(ours.parts) & set(theirs.parts)) or _includes(new, old)
    is_in_time = max(new.first_sent, old.first_sent) <= min(new.ex_date, old.ex_date) + LATE_REVISION_DAYS
    return is_in_time and (is_later or bool(set(ours.parts) & set(theirs.parts)))
