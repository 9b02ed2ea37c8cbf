"""What happens to a close on an ex-date: by the actions topic, or by the way that strikes were revised."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

from nsebus.base.clock import to_days
from nsebus.base.settings.root import GivenAction
from nsebus.derived.actions.factors import EQUITY_SERIES, Adjustment, Announced, adjustments, taken_place
from nsebus.derived.identity.names import NameHistory
from nsebus.derived.identity.tables import Link

EXTRAORDINARY = 0.02
"""The part of the price from which a dividend lowers strikes and the futures price."""
_ROUNDING = 1000
"""Revised strikes are rounded to a tick, so two differences this near are one dividend."""
_LOWEST_DIVIDEND_RATIO = 0.92
"""One strike alone cannot show which it was. A bonus of 1:10 lowers it further than this."""


class Effect(NamedTuple):
    """A close becomes `close * factor - dividend`."""

    factor: float | None = 1
    """None if it is not known."""
    dividend: int = 0


class ExDates(NamedTuple):
    """A company's."""

    adjustments: Sequence[Adjustment] = ()
    dividends: Sequence[tuple[int, int]] = ()
    """Each is an ex-date and an amount."""
    revisions: Sequence[tuple[int, Effect]] = ()
    """By the day on which the masters show them."""

    def announced(self, after: int, through: int, closes: Mapping[int, float]) -> Effect:
        """`closes` may show that an action did not take place."""
        due = taken_place([each for each in self.adjustments if after < each.ex_date <= through], closes)
        factors = [each.factor for each in due if each.factor]
        dividend = sum(amount for day, amount in self.dividends if after < day <= through)
        return Effect(prod(factors) if len(factors) == len(due) else None, dividend)

    def revised(self, after: int, through: int) -> Effect | None:
        due = [effect for day, effect in self.revisions if after < day <= through]
        if not due:
            return None
        return Effect(prod(each.factor or 1 for each in due), sum(each.dividend for each in due))

    @classmethod
    def restore(cls, saved: Any) -> "ExDates":
        found, dividends, revisions = saved
        effects = [(day, Effect(*effect)) for day, effect in revisions]
        return cls(list(map(Adjustment._make, found)), list(map(tuple, dividends)), effects)

    def days(self) -> set[tuple[int, Any]]:
        """Each entry with its day, to find those that have changed."""
        return {*((each.ex_date, each) for each in self.adjustments), *self.dividends, *self.revisions}


def ex_dates(
    actions: Iterable[Mapping[str, Any]], links: Sequence[Link], given: Iterable[GivenAction]
) -> dict[str, ExDates]:
    """By symbol. A renamed company has the same under each of its symbols."""
    names = NameHistory.of_companies(links)
    announced: defaultdict[str, list[Announced]] = defaultdict(list)
    dividends: defaultdict[str, set[tuple[int, int]]] = defaultdict(set)
    for action in actions:
        if action["series"] in EQUITY_SERIES:
            for symbol, *_ in names.tenures(action["symbol"], action["announced_on"]):
                if action["price_factor"] != 1:
                    announced[symbol].append(Announced._make(action[name] for name in Announced._fields))
                if action["dividend"]:
                    dividends[symbol].add((action["ex_date"], action["dividend"]))
    factors: defaultdict[str, dict[int, float]] = defaultdict(dict)
    for each in given:
        for symbol, *_ in names.tenures(each.symbol, to_days(each.ex_date)):
            factors[symbol][to_days(each.ex_date)] = each.price_factor
    revisions = strike_revisions(links)
    return {
        symbol: ExDates(
            adjustments(announced[symbol], factors[symbol]), sorted(dividends[symbol]), revisions[symbol]
        )
        for symbol in {*announced, *dividends, *factors, *revisions}
    }


def strike_revisions(links: Iterable[Link]) -> defaultdict[str, list[tuple[int, Effect]]]:
    """By symbol, each with its day."""
    strikes: defaultdict[tuple[str, int], set[tuple[int, int]]] = defaultdict(set)
    for link in links:
        if link.previous_strike_price and link.strike_price not in (None, link.previous_strike_price):
            strikes[link.symbol, link.trade_date].add((link.previous_strike_price, link.strike_price or 0))
    found: defaultdict[str, list[tuple[int, Effect]]] = defaultdict(list)
    for (symbol, day), pairs in sorted(strikes.items()):
        found[symbol].append((day, _effect(pairs)))
    return found


def _effect(strikes: set[tuple[int, int]]) -> Effect:
    """From old and new strikes. A dividend lowers all by one amount, and a bonus or split by one ratio."""
    falls = [old - new for old, new in strikes]
    ratio = sum(new for _, new in strikes) / sum(old for old, _ in strikes)
    is_one_amount = max(falls) - min(falls) <= _ROUNDING and min(falls) > 0
    if is_one_amount and (len(strikes) > 1 or ratio >= _LOWEST_DIVIDEND_RATIO):
        return Effect(dividend=max(falls))
    return Effect(factor=ratio)
