"""The names that one instrument, or one company, has had. Dates are in days since 1970."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Self

from nsebus.derived.identity.tables import Link

MOVING_SERIES = frozenset(("EQ", "BE", "BZ", "SM", "ST"))
"""A share is in one of these at a time. BL and the others trade beside it."""
FOR_EVER = 2**31 - 1


class NameChange(NamedTuple):
    """As much of a link as says who had a name when."""

    day: int
    previous: str | None
    name: str
    is_reused: bool


class Tenure(NamedTuple):
    """A name, and the trade dates on which it means one instrument."""

    name: str
    start: int = 0
    stop: int = FOR_EVER

    @property
    def is_whole(self) -> bool:
        """Whether the name has never meant another."""
        return (self.start, self.stop) == (0, FOR_EVER)


class NameHistory:
    """Cuts each name where it passed to another instrument, and joins the pieces that links connect."""

    def __init__(self, changes: Iterable[NameChange]) -> None:
        self.changes = sorted(set(changes), key=lambda each: (each.day, each.name, each.previous or ""))
        self._cuts: defaultdict[str, list[int]] = defaultdict(list)
        for day, _, name, is_reused in self.changes:
            if is_reused and day not in self._cuts[name]:
                self._cuts[name].append(day)
        self._joined: defaultdict[Tenure, set[Tenure]] = defaultdict(set)
        for day, previous, name, _ in self.changes:
            if previous:
                old = self._tenure(previous, day - 1)
                new = self._tenure(name, day)
                self._joined[old].add(new)
                self._joined[new].add(old)

    @classmethod
    def of_contracts(cls, links: Iterable[Link]) -> Self:
        return cls(
            NameChange(link.trade_date, link.previous_instrument, link.instrument, link.name_reused)
            for link in links
            if link.expiry_date
        )

    @classmethod
    def of_companies(cls, links: Iterable[Link]) -> Self:
        """By symbol. A future shows its company's rename too."""
        return cls(
            NameChange(link.trade_date, link.previous_symbol, link.symbol, link.name_reused)
            for link in links
            if link.previous_symbol != link.symbol and not link.option_type
        )

    def tenures(self, name: str, day: int = FOR_EVER) -> list[Tenure]:
        """Of whatever had the name on that day, or had it last before."""
        found = {self._tenure(name, day)}
        unvisited = list(found)
        while unvisited:
            new = self._joined.get(unvisited.pop(), set()) - found
            found |= new
            unvisited += new
        return sorted(found)

    def aliases(self, name: str) -> set[Tenure]:
        """Of everything that has ever had the name."""
        return {each for day in (0, *self._cuts.get(name, ())) for each in self.tenures(name, day)}

    def _tenure(self, name: str, day: int) -> Tenure:
        bounds = [0, *self._cuts.get(name, ()), FOR_EVER]
        after = bisect_right(bounds, day, hi=len(bounds) - 1)
        return Tenure(name, bounds[after - 1], bounds[after])


def outdated_before(links: Iterable[Link]) -> dict[str, int]:
    """By name, the day before which its records are of an instrument that no longer has it."""
    found = {}
    for link in sorted(links, key=lambda each: each.trade_date):
        if link.previous_instrument:
            found[link.previous_instrument] = link.trade_date
        if link.name_reused:
            found[link.instrument] = link.trade_date
    return found
