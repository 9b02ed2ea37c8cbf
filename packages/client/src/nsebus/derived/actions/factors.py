"""Which of a share's actions count, and by how much each moves its price. Dates are in days since 1970."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import NamedTuple

from nsebus.derived.actions.purposes import BONUS, RIGHTS, parse_purpose
from nsebus.derived.actions.revisions import ActionNotice, standing

EQUITY_SERIES = frozenset(("EQ", "BE", "BZ", "BL", "BT", "IL", "IQ", "SM", "ST", "SZ", "T0"))
"""Series in which the same ordinary share trades. A symbol's others are bonds, warrants and the like."""

_LARGEST_FALL = 0.75
_SMALLEST_RISE = 1.33
"""A factor between these two cannot be told from a day's move."""
_USUAL_MOVE = 0.1


class Announced(NamedTuple):
    """As much of a record of the actions topic as gives its factor."""

    trade_date: int
    ex_date: int
    description: str
    kind: str
    announced_on: int


class Adjustment(NamedTuple):
    """What multiplies a share's prices before an ex-date."""

    ex_date: int
    factor: float | None
    """None if the notice cannot give it."""
    description: str = ""
    is_given: bool = False
    """Whether it is the operator's word, which nothing overrules."""


def adjustments(actions: Iterable[Announced], given: Mapping[int, float]) -> list[Adjustment]:
    """Of one share, by ex-date: each action once, however many series and sources announced it.

    `given` has the operator's factors, each of which stands for everything on its ex-date.
    """
    found = [Adjustment(ex_date, factor, is_given=True) for ex_date, factor in given.items()]
    for notice in standing(map(_notice, actions)):
        factor = notice.purpose.factor
        if notice.ex_date not in given and factor != 1:
            found.append(Adjustment(notice.ex_date, float(factor) if factor else None, notice.description))
    return sorted(found, key=lambda each: each.ex_date)


def needs_closes(found: Iterable[Adjustment]) -> bool:
    """Whether any closes could show that some of these did not take place."""
    by_date: defaultdict[int, float] = defaultdict(lambda: 1.0)
    for each in found:
        if each.factor and not each.is_given:
            by_date[each.ex_date] *= each.factor
            if _is_large(each.factor):
                return True
    return any(map(_is_large, by_date.values()))


def taken_place(found: Sequence[Adjustment], closes: Mapping[int, float]) -> list[Adjustment]:
    """Leaves out each large action that the closes either side of it do not show: it was put off."""
    days = sorted(closes)
    between: defaultdict[int, list[Adjustment]] = defaultdict(list)
    for each in found:
        between[bisect_left(days, each.ex_date)].append(each)
    kept = []
    for after, together in between.items():
        is_known = 0 < after < len(days)
        kept += _shown_by(closes[days[after]] / closes[days[after - 1]], together) if is_known else together
    return kept


def _shown_by(move: float, together: list[Adjustment]) -> list[Adjustment]:
    """Of the actions between two closes. It tries the move without them all, and then without each."""
    announced = [each for each in together if each.factor and not each.is_given]
    for doubted in (announced, *([each] for each in announced)):
        others = [each for each in together if each not in doubted]
        if _is_large(_product(doubted)) and abs(move / _product(others) - 1) <= _USUAL_MOVE + 1e-9:
            return others
    return together


def _product(found: Iterable[Adjustment]) -> float:
    return prod(each.factor or 1.0 for each in found)


def _is_large(factor: float) -> bool:
    return factor <= _LARGEST_FALL or factor >= _SMALLEST_RISE


def _notice(action: Announced) -> ActionNotice:
    kinds = set(action.kind.split("+"))
    purpose = parse_purpose(action.description, has_bonus=BONUS in kinds, has_rights=RIGHTS in kinds)
    sent = frozenset((action.announced_on, action.trade_date))
    return ActionNotice(action.ex_date, action.description, purpose.only(kinds), sent)
