"""Tells which notices speak of the same corporate action.

NSE repeats a notice for days and in several series. It may respell it, correct its ratio, or move its date.
"""

from collections.abc import Iterable, Set
from typing import NamedTuple

from nsebus.derived.actions.purposes import Purpose

LATE_REVISION_DAYS = 14
"""No company has two bonuses or splits so close, so such a notice this soon after an ex-date postpones it."""


class ActionNotice(NamedTuple):
    """One wording of an action. Dates are in days since 1970."""

    ex_date: int
    description: str
    purpose: Purpose
    sent: Set[int]
    """The trade dates that had it."""
    raw_offset: int = 0
    """Where it first came."""

    @property
    def first_sent(self) -> int:
        return min(self.sent)

    @property
    def last_sent(self) -> int:
        return max(self.sent)


def standing(notices: Iterable[ActionNotice]) -> list[ActionNotice]:
    """One for each action, by ex-date. A combined notice keeps only the kinds that no newer one has revised.

    Of two notices that came in one file and on the same days, the later in `notices` is the newer.
    """
    kept: list[ActionNotice] = []
    for notice in _oldest_first(list(notices)):
        if not any(_includes(other, notice) for other in kept):
            remains = (_after(notice, other) for other in kept)
            kept = [*filter(None, remains), notice]
    return sorted(kept, key=lambda each: (each.ex_date, each.description))


def _oldest_first(notices: list[ActionNotice]) -> list[ActionNotice]:
    """Being repeated makes no notice newer. Only an ex-date that was moved, and then moved back, is."""

    def age(notice: ActionNotice) -> tuple[int, int, int]:
        moves = [
            other.last_sent
            for other in notices
            if other.ex_date != notice.ex_date
            and other.purpose == notice.purpose
            and other.sent.isdisjoint(notice.sent)
            and other.last_sent < notice.last_sent
        ]
        since = min(day for day in notice.sent if day > max(moves, default=-1))
        return since, notice.raw_offset, notice.last_sent

    return sorted(notices, key=age)


def _includes(whole: ActionNotice, part: ActionNotice) -> bool:
    """As BONUS 1:1/FV SPL 10 TO 2 includes BONUS 1:1, and both include a bare BONUS."""
    if whole.ex_date != part.ex_date or not part.purpose.parts:
        return False
    factors = dict(whole.purpose.parts)
    agrees = all(kind in factors and factor in (None, factors[kind]) for kind, factor in part.purpose.parts)
    says_more = (
        whole.purpose.parts != part.purpose.parts or whole.purpose.is_understood > part.purpose.is_understood
    )
    return agrees and says_more


def _after(new: ActionNotice, old: ActionNotice) -> ActionNotice | None:
    """What the new notice leaves of the old."""
    if not (new.purpose.parts and old.purpose.parts):
        return None if _revises_payment(new, old) else old
    first_ex_date = min(new.ex_date, old.ex_date)
    is_in_time = max(new.first_sent, old.first_sent) <= first_ex_date + LATE_REVISION_DAYS
    if new.ex_date != old.ex_date and not is_in_time:
        return old
    rest = old.purpose.only(old.purpose.kinds - new.purpose.kinds)
    return old._replace(purpose=rest) if rest.parts else None


def _revises_payment(new: ActionNotice, old: ActionNotice) -> bool:
    """For dividends, meetings and the like, of which a company may have several at once."""
    ours = new.purpose
    theirs = old.purpose
    if ours.parts or theirs.parts or ours.kind != theirs.kind:
        return False
    is_same_amount = ours.dividend is not None and ours.dividend == theirs.dividend
    is_same = new.description == old.description or is_same_amount
    if new.ex_date == old.ex_date:  # an amount often comes after the date has been announced
        return new.first_sent > old.last_sent and (is_same or theirs.dividend is None)
    return is_same and old.last_sent < new.last_sent and new.first_sent < old.ex_date
