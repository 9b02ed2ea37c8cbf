"""Which of a partition's names continue those that left a master, in whichever partition."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from nsebus.derived.identity.masters import IDENTITY, Listed, MasterHistory, MasterRow
from nsebus.derived.identity.names import MOVING_SERIES
from nsebus.derived.identity.tables import NEW, REVISED, Departure, Link

_FURTHEST_MOVE_DAYS = 10
"""An expiry is moved by days. A token that goes to a later month was given out again."""
_ISSUER = slice(7)
"""The part of an ISIN that names the company, and that a split leaves alone."""
_CHANGES = {"symbol": "symbol", "series": "series", "strike": "strike_price", "expiry": "expiry_date"}


class NewName(NamedTuple):
    """A link, with the departure that it continues."""

    link: Link
    departure: Departure | None


class Matcher:
    """Of one source. `links` are those of all partitions, as last published."""

    def __init__(
        self,
        masters: MasterHistory,
        departures: Collection[Departure],
        links: Collection[Link],
        is_next_day: Callable[[int, int], bool],
    ) -> None:
        self._masters = masters
        self._departures = sorted(departures, key=lambda each: (each.trade_date, each.instrument))
        self._links = links
        self._is_next_day = is_next_day
        self._by_token: defaultdict[int, list[Listed]] = defaultdict(list)
        self._by_isin: defaultdict[str | None, list[Listed]] = defaultdict(list)
        self._by_symbol: defaultdict[str, list[Listed]] = defaultdict(list)
        for listed in masters.all() if departures else ():
            self._by_token[listed.row.token].append(listed)
            self._by_symbol[listed.row.symbol].append(listed)
            if listed.row.isin:
                self._by_isin[listed.row.isin].append(listed)
        self._passed_on = {
            link.previous_instrument
            for link in links
            if link.expiry_date or link.previous_symbol != link.symbol
        }
        self._left_on = {(each.instrument, each.trade_date) for each in departures}

    def arrivals(self) -> list[NewName]:
        """One for a name and day. Better evidence, and a later departure, come last and so stand."""
        found: dict[tuple[str, int], NewName] = {}
        for arrival in (*self._reused_names(), *self._revised_unseen(), *self._continued()):
            found[arrival.link.instrument, arrival.link.trade_date] = arrival
        return list(found.values())

    def _continued(self) -> Iterator[NewName]:
        for departure in self._departures:
            if departure.expiry_date:
                continue
            for listed in (*self._by_symbol[departure.symbol], *self._by_isin[departure.isin]):
                day = listed.first_from(departure.listed_on)
                if day and day > departure.listed_on and _is_same_share(departure, listed.row):
                    yield from self._arrival(departure, listed, day)
        for departure in self._departures:
            for listed in self._by_token[departure.token]:
                if listed.has(departure.trade_date) and self._has_kept_token(departure, listed.row):
                    yield from self._arrival(departure, listed, departure.trade_date)

    def _has_kept_token(self, old: Departure, new: MasterRow) -> bool:
        if old.expiry_date is None or new.expiry_date is None:
            return _is_same_share(old, new) and self._is_next_day(old.listed_on, old.trade_date)
        is_alike = (old.instrument_type, old.option_type) == (new.instrument_type, new.option_type)
        if not is_alike or abs(new.expiry_date - old.expiry_date) > _FURTHEST_MOVE_DAYS:
            return False
        # A token is not given out again before its expiry, so a master that was missed does no harm.
        is_still_live = old.symbol == new.symbol and old.expiry_date >= old.trade_date
        return is_still_live or self._is_next_day(old.listed_on, old.trade_date)

    def _arrival(self, old: Departure, listed: Listed, day: int) -> Iterator[NewName]:
        new = listed.row
        kinds = [kind for kind, name in _CHANGES.items() if getattr(old, name) != getattr(new, name)]
        if kinds:
            former = self._former(listed, day)
            is_reused = any(new.expiry_date or self._is_another_company(each, listed) for each in former)
            before = old.instrument, old.symbol, old.strike_price
            yield NewName(
                Link._make((new.source, day, *tuple(new)[IDENTITY], *before, "+".join(kinds), is_reused)), old
            )

    def _reused_names(self) -> Iterator[NewName]:
        for name, known in self._masters.names.items():
            for listed in known if len(known) > 1 else ():
                former = self._former(listed, listed.first)
                if listed.row.option_type:
                    is_reused = name in self._passed_on or (name, listed.first) in self._left_on
                else:
                    is_reused = any(self._is_another_company(each, listed) for each in former)
                is_first_of_token = listed.first == min(
                    e.first for e in known if e.row.token == listed.row.token
                )
                if former and is_reused and is_first_of_token:
                    yield _unlinked(listed, listed.first, NEW, is_reused=True)

    def _revised_unseen(self) -> Iterator[NewName]:
        """An option with open positions has vanished, and a lower strike is new: so all have been revised."""
        continued = {(link.previous_instrument, link.trade_date) for link in self._links}
        vanished: defaultdict[tuple[str, int, int], list[Departure]] = defaultdict(list)
        for each in self._departures:
            if (
                each.option_type
                and each.open_interest
                and (each.instrument, each.trade_date) not in continued
            ):
                vanished[each.symbol, each.listed_on, each.trade_date].append(each)
        shown = {
            (link.symbol, link.trade_date)
            for link in self._links
            if link.kind == REVISED and not link.name_reused
        }
        for (symbol, before, day), departures in vanished.items():
            for listed in self._by_symbol[symbol]:
                if not (listed.row.option_type and listed.has(day)):
                    continue
                if self._masters.on(listed.row.instrument, before):
                    if (symbol, day) in shown:
                        yield _unlinked(listed, day, REVISED, is_reused=True)
                elif any(_is_lower_strike(listed.row, each) for each in departures):
                    yield _unlinked(listed, day, REVISED, is_reused=False)

    def _former(self, listed: Listed, day: int) -> list[Listed]:
        """What had its name before, under another token."""
        known = self._masters.names[listed.row.instrument]
        return [each for each in known if each.first < day and each.row.token != listed.row.token]

    def _is_another_company(self, former: Listed, listed: Listed) -> bool:
        return listed.row.instrument in self._passed_on or not _may_be_one_issuer(
            former.row.isin, listed.row.isin
        )


def _unlinked(listed: Listed, day: int, kind: str, *, is_reused: bool) -> NewName:
    row = listed.row
    return NewName(
        Link._make((row.source, day, *tuple(row)[IDENTITY], None, None, None, kind, is_reused)), None
    )


def _is_same_share(old: Departure, new: MasterRow) -> bool:
    is_same_market = old.series == new.series or {old.series, new.series} <= MOVING_SERIES
    return is_same_market and _may_be_one_issuer(old.isin, new.isin)


def _may_be_one_issuer(isin: str | None, other: str | None) -> bool:
    return not (isin and other) or isin[_ISSUER] == other[_ISSUER]


def _is_lower_strike(new: MasterRow, old: Departure) -> bool:
    is_alike = (new.expiry_date, new.option_type) == (old.expiry_date, old.option_type)
    return is_alike and (new.strike_price or 0) < (old.strike_price or 0)
