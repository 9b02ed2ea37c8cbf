"""Counts how often each market has closed and opened again on one trade date."""

from bisect import insort
from dataclasses import dataclass, field
from typing import NamedTuple

from nsebus.codec.cells import text_of
from nsebus.feeds.fields import NORMAL_MARKET
from nsebus.feeds.layout import Layout

Place = tuple[int, int]
"""Where a message stands in its day: its run and sequence number, or its file's time and its offset there."""

_MOST_KEPT = 1000  # bounds a checkpoint; a real day has a handful


class StatusChange(NamedTuple):
    place: Place
    market: str
    is_open: bool


def opens_market(layout: Layout) -> bool | None:
    """True for a market's open and False for its close. None for any other message, a pre-open's included."""
    status = layout.constants.get("status")
    return status == "OPEN" if status in ("OPEN", "CLOSED") else None


@dataclass
class Sessions:
    changes: list[StatusChange] = field(default_factory=list)
    """In the order sent, which for a late message is not the order received."""

    def add(self, place: Place, market_cell: bytes, *, is_open: bool, is_early: bool) -> None:
        """With `is_early`, nothing has traded yet, so a first close only tells how the day starts."""
        change = StatusChange(place, text_of(market_cell).upper() or NORMAL_MARKET, is_open)
        if is_early and not is_open and all(each.market != change.market for each in self.changes):
            return
        if len(self.changes) < _MOST_KEPT:
            insort(self.changes, change, key=lambda each: each.place)

    def renumber(self, stray: Place, place: Place) -> None:
        """For a message whose sequence number turned out to be damaged."""
        moved = (each._replace(place=place) if each.place == stray else each for each in self.changes)
        self.changes = sorted(moved, key=lambda each: each.place)

    def is_closed(self, market: str, place: Place) -> bool:
        """Whether its last status before a place was a close."""
        earlier = [each for each in self.changes if each.market == market and each.place < place]
        return bool(earlier) and not earlier[-1].is_open

    def through(self, place: Place) -> dict[str, int]:
        """The reopenings up to and including a place, for each market that has had any."""
        if len(self.changes) < 2:  # as all through an ordinary day, when each batch asks
            return {}
        reopenings: dict[str, int] = {}
        closed = set()
        for at, market, is_open in self.changes:
            if at > place:
                break
            if not is_open:
                closed.add(market)
            elif market in closed:
                closed.remove(market)
                reopenings[market] = reopenings.get(market, 0) + 1
        return reopenings
