"""`links`, and each instrument's previous close by way of them.

An old name and its new one lie in different partitions. So the old name's partition publishes a departure,
every partition consults all of those, and the one that has the new name publishes the link.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

from nsebus.base.calendar import market_calendar
from nsebus.base.clock import to_date
from nsebus.base.settings import Settings
from nsebus.derived.actions.derivation import ACTIONS
from nsebus.derived.actions.factors import EQUITY_SERIES
from nsebus.derived.derivation import Derivation, Output, Records, SourceDates
from nsebus.derived.identity.closes import Close, Closes
from nsebus.derived.identity.ex_dates import EXTRAORDINARY, Effect, ExDates, ex_dates
from nsebus.derived.identity.masters import MasterHistory, MasterRow
from nsebus.derived.identity.matching import Matcher, NewName
from nsebus.derived.identity.names import FOR_EVER, MOVING_SERIES, outdated_before
from nsebus.derived.identity.tables import DEPARTURES, LINKS, Departure, Link, key_of
from nsebus.derived.rows import MASTERS, NORMAL, Identity, Quote, market_topics

_DRAINS_BETWEEN_FORGETTING = 100
_INDEX_ROUNDING = 0.0001
"""An index's change is sent in hundredths of a percent."""


class OfficialClose(NamedTuple):
    source: str
    trade_date: int
    instrument: str
    symbol: str
    market_type: str | None
    close_price: int | None
    open_interest: int | None
    previous_close_price: int | None


class Revised(NamedTuple):
    """What may now have another previous close, or another owner."""

    source: str
    symbols: Mapping[str, int]
    """The first trade date that is affected, by symbol."""
    names: set[str]
    """Those whose own links have changed."""
    days: set[int]
    """Each date on which a change takes effect."""


class _Source:
    """What a partition knows of one source."""

    def __init__(self) -> None:
        self.masters = MasterHistory()
        self.master_days: tuple[int, ...] = ()
        self.closes = Closes()
        self.departures: dict[str, Departure] = {}
        self.arrivals: dict[str, list[NewName]] = {}
        """By name, oldest first."""
        self.outdated_before: dict[str, int] = {}
        """By name, the day before which its records are of an instrument that no longer has it."""
        self.needs_matching = True
        self.revised: dict[str, int] = {}
        self.revised_days: set[int] = set()
        self.relinked: set[str] = set()

    def revise(self, symbol: str, day: int) -> None:
        self.revised[symbol] = min(day, self.revised.get(symbol, day))
        self.revised_days.add(day)

    def arrival(self, name: str, after: int, through: int) -> NewName | None:
        """The last time between two days that the name changed hands."""
        own = self.arrivals.get(name, ())
        return next((each for each in reversed(own) if after < each.link.trade_date <= through), None)

    def last_close(self, name: str, day: int, owned_on: int, sent: int | None = None) -> Close | None:
        """Before a day, of the instrument that had the name on `owned_on`, whichever name it had then.

        `sent`, the feed's own figure, stands in for the close of a day before that is no longer kept.
        """
        close = self.closes.before(name, day)
        forgotten = self.closes.forgotten_before(day)
        if forgotten > (close.day if close else 0):
            close = Close(forgotten, sent if self.closes.is_day_before_forgotten(day) else None)
        arrival = self.arrival(name, close.day if close else 0, owned_on) if name in self.arrivals else None
        return _inherited(arrival.departure) if arrival else close

    def save(self) -> Any:
        arrivals = [each for own in self.arrivals.values() for each in own]
        departures = list(self.departures.values())
        return self.masters.save(), self.closes.save(), departures, arrivals, self.outdated_before

    def restore(self, saved: Any) -> None:
        masters, closes, departures, arrivals, self.outdated_before = saved
        self.masters.restore(masters)
        self.closes.restore(closes)
        self.departures = {key_of(each): each for each in map(Departure._make, departures)}
        for link, departure in arrivals:
            arrival = NewName(Link(*link), departure and Departure(*departure))
            self.arrivals.setdefault(arrival.link.instrument, []).append(arrival)


class Links(Derivation):
    """The links between names. The current values and the day bars ask it for what follows from them."""

    inputs = (
        dict.fromkeys(MASTERS, MasterRow)
        | dict.fromkeys(market_topics("eod"), OfficialClose)
        | dict.fromkeys(market_topics("index"), Quote)
    )
    outputs = (LINKS, DEPARTURES)
    consults = (DEPARTURES, LINKS, ACTIONS)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.watchers: list[Callable[[Revised], None]] = []
        self._sources: defaultdict[str, _Source] = defaultdict(_Source)
        self._ex_dates: dict[str, ExDates] = {}
        self._departures: list[Departure] | None = None
        """Those of all partitions. Until it has consulted them, its own stay as they were saved."""
        self._links: list[Link] = []
        self._drains = 0
        self._is_next_day = lru_cache(maxsize=64)(self._has_no_day_between)
        self._outputs: dict[tuple[str, str], Any] = {}

    def apply(self, topic: str, rows: list[Any]) -> None:
        own = self._sources[rows[0].source]
        day = rows[0].trade_date
        if self.inputs[topic] is MasterRow:
            own.masters.add(rows)
            own.needs_matching |= day in own.master_days
            return
        if self.inputs[topic] is Quote:
            own.closes.add(day, ((row.instrument, Close(day, row.last_price)) for row in rows))
        else:
            own.closes.add(day, ((row.instrument, _close(row)) for row in rows if row.market_type in NORMAL))
            own.needs_matching |= any(each.trade_date > day for each in own.departures.values())
        for row in rows:
            own.revise(row.symbol, day + 1)
            if own.closes.day_before(day) == 0:  # the feed's own figure, in this record, may be all there is
                own.revise(row.symbol, day)

    def advance(self, source: str, dates: SourceDates) -> None:
        own = self._sources[source]
        own.needs_matching |= own.master_days != tuple(dates.masters)
        own.master_days = tuple(dates.masters)

    def withdraw(self, source: str, trade_date: int) -> None:
        own = self._sources[source]
        own.masters.withdraw(trade_date)
        own.closes.withdraw(trade_date)
        own.needs_matching = True
        for key, departure in own.departures.items():
            if departure.closed_on == trade_date:
                own.departures[key] = departure._replace(closed_on=None, close=None, open_interest=None)
                self._outputs[DEPARTURES.name, key] = own.departures[key]._asdict()

    def consult(self, tables: Mapping[str, Records]) -> None:
        self._departures = list(map(Departure.of, tables[DEPARTURES.name].values()))
        self._links = list(map(Link.of, tables[LINKS.name].values()))
        before = self._ex_dates
        self._ex_dates = ex_dates(tables[ACTIONS.name].values(), self._links, self.settings.actions)
        for symbol in before.keys() | self._ex_dates.keys():
            changed = before.get(symbol, ExDates()).days() ^ self._ex_dates.get(symbol, ExDates()).days()
            for own, (day, _) in product(self._sources.values(), changed):
                own.revise(symbol, day)
            self.must_save |= bool(changed)
        for own in self._sources.values():
            own.needs_matching = True

    def refresh(self) -> None:
        """Works out what has changed, and tells the watchers."""
        for source, own in self._sources.items():
            if own.needs_matching and self._departures is not None:
                own.needs_matching = False
                self._match(source, own, [each for each in self._departures if each.source == source])
                self._depart(own)
                self._remove_stale(source, own)
            if own.revised or own.relinked:
                for watcher in self.watchers:
                    watcher(Revised(source, own.revised, own.relinked, own.revised_days))
                own.revised = {}
                own.revised_days = set()
                own.relinked = set()

    def drain(self) -> Iterator[Output]:
        self.refresh()
        self._drains += 1
        for own in self._sources.values():
            own.closes.trim()  # only now, since many days may have come between two drains
            if self._drains % _DRAINS_BETWEEN_FORGETTING == 0:
                own.masters.forget_expired(own.outdated_before.keys() | own.arrivals.keys())
        while self._outputs:
            (table, key), record = self._outputs.popitem()
            self.must_save = True
            yield table, key, record

    def save(self) -> Any:
        return {
            "sources": {name: own.save() for name, own in self._sources.items()},
            "ex_dates": self._ex_dates,
        }

    def restore(self, saved: Any) -> None:
        for source, own in saved["sources"].items():
            self._sources[source].restore(own)
        self._ex_dates = {symbol: ExDates.restore(each) for symbol, each in saved["ex_dates"].items()}

    def outdated_before(self, source: str) -> Mapping[str, int]:
        """By name, the day before which its records are of an instrument that no longer has it."""
        return self._sources[source].outdated_before

    def has_arrived(self, source: str, name: str) -> bool:
        return name in self._sources[source].arrivals

    def official_close(self, source: str, name: str, day: int) -> Close | None:
        return self._sources[source].closes.on(name, day)

    def is_day_before_forgotten(self, source: str, day: int) -> bool:
        return source in self._sources and self._sources[source].closes.is_day_before_forgotten(day)

    def previous_close(
        self, source: str, name: str, identity: Identity, day: int, opening: int | None, sent: int | None
    ) -> int | None:
        """In the terms of `day`. `opening` is that day's first price, and `sent` the feed's own figure."""
        symbol, series, expiry_date, *_ = identity
        own = self._sources.get(source)
        close = own and own.last_close(name, day, day, sent)
        if not (own and close and close.price):
            return sent
        day_before = own.closes.day_before(day)
        if sent and not self._is_next_day(source, max(close.day, day_before), day):
            return sent  # it has closed since, on a day that was not loaded
        if sent and series in MOVING_SERIES and close.day < day_before:
            return sent  # it has closed in another series since
        if not (series or expiry_date):  # an index's last value need not have been its official close
            return sent if sent and abs(close.price / sent - 1) > _INDEX_ROUNDING else close.price
        if symbol not in self._ex_dates:
            return close.price
        factor, dividend = self._effect(own, name, identity, close, day, opening)
        if factor is None:
            return None if sent == close.price else sent
        return round(close.price * factor) - dividend

    def previous_open_interest(
        self, source: str, name: str, identity: Identity, day: int, own_close: Close | None
    ) -> Close | None:
        """In the terms of `day`. `own_close` is the last one before it under this name."""
        own = self._sources[source]
        close = own_close
        lot_size = own.masters.lot_size(name, close.day) if close else None
        arrival = own.arrival(name, close.day if close else 0, day)
        if arrival:
            close = _inherited(arrival.departure)
            lot_size = arrival.departure.lot_size if arrival.departure else None
        if close is None or close.open_interest is None:
            return None
        new_lot_size = own.masters.lot_size(name, day)
        factor, _ = self._effect(own, name, identity, close, day, None)
        if not (lot_size and new_lot_size):
            return close if factor == 1 else None
        if factor == 1:  # a new lot with no action to explain it may or may not have changed the positions
            return close if lot_size == new_lot_size else None
        return close._replace(open_interest=close.open_interest * new_lot_size // lot_size)

    def _effect(
        self, own: _Source, name: str, identity: Identity, close: Close, day: int, opening: int | None
    ) -> Effect:
        symbol, series, expiry_date, strike_price, option_type, _ = identity
        dates = self._ex_dates.get(symbol or "")
        if dates is None or not (expiry_date or series in EQUITY_SERIES):
            return Effect()
        prices = {close.day: close.price, day: opening} if close.price and opening and not option_type else {}
        announced = dates.announced(close.day, day, prices)
        if not expiry_date:
            return Effect(announced.factor)
        revised = dates.revised(close.day, day)
        if revised:
            is_exact = announced.factor not in (None, 1) and revised.factor != 1  # strikes are rounded
            return Effect(
                announced.factor if is_exact else revised.factor, 0 if option_type else revised.dividend
            )
        is_extraordinary = announced.dividend >= EXTRAORDINARY * (strike_price or close.price or 1)
        if not option_type:
            return Effect(announced.factor, announced.dividend if is_extraordinary else 0)
        # Masters would have shown a revision. With none, the name may have passed to another contract.
        has_masters = own.masters.on(name, day) and own.masters.on(name, close.day)
        return Effect() if has_masters or (announced.factor == 1 and not is_extraordinary) else Effect(None)

    def _match(self, source: str, own: _Source, departures: list[Departure]) -> None:
        links = [link for link in self._links if link.source == source]
        found = Matcher(own.masters, departures, links, partial(self._is_next_day, source)).arrivals()
        before = {key_of(each.link): each for arrivals in own.arrivals.values() for each in arrivals}
        after = {key_of(each.link): each for each in found}
        for key, arrival in (before | after).items():
            if before.get(key) != after.get(key):
                own.revise(arrival.link.symbol, arrival.link.trade_date)
                own.relinked.add(arrival.link.instrument)
                self.must_save = True
                if key not in before or key not in after or before[key].link != arrival.link:
                    self._outputs[LINKS.name, key] = tuple(arrival.link) if key in after else None
        arrivals: dict[str, list[NewName]] = {}
        for arrival in sorted(found, key=lambda each: each.link.trade_date):
            arrivals.setdefault(arrival.link.instrument, []).append(arrival)
        own.arrivals = arrivals
        every = outdated_before([*links, *(each.link for each in found)])
        outdated = {name: day for name, day in every.items() if name in own.masters.names}
        changed = outdated.items() ^ own.outdated_before.items()
        own.relinked.update(name for name, _ in changed)
        self.must_save |= bool(changed)
        own.outdated_before = outdated

    def _depart(self, own: _Source) -> None:
        after = {}
        for departure in own.masters.departures(own.master_days):
            key = key_of(departure)
            close = own.last_close(departure.instrument, departure.trade_date, departure.listed_on)
            if not close or close == Close(close.day, None):  # its day may no longer be among those kept
                close = _inherited(own.departures.get(key))
            if close:
                departure = departure._replace(
                    closed_on=close.day, close=close.price, open_interest=close.open_interest
                )
            after[key] = departure
        for key in own.departures.keys() | after.keys():
            if own.departures.get(key) != after.get(key):
                self._outputs[DEPARTURES.name, key] = after[key]._asdict() if key in after else None
        own.departures = after

    def _remove_stale(self, source: str, own: _Source) -> None:
        """Its own records that this state does not account for, as after a rebuild. Older ones stay."""
        since = min(own.master_days, default=FOR_EVER)
        standing = {key_of(each.link) for arrivals in own.arrivals.values() for each in arrivals}
        stale: list[Link | Departure] = [
            *(each for each in self._links if each.trade_date > since and key_of(each) not in standing),
            *(
                each
                for each in self._departures or ()
                if each.listed_on >= since and key_of(each) not in own.departures
            ),
        ]
        for record in stale:
            if record.source == source and record.instrument in own.masters.names:
                self._outputs[(LINKS if isinstance(record, Link) else DEPARTURES).name, key_of(record)] = None

    def _has_no_day_between(self, source: str, earlier: int, later: int) -> bool:
        calendar = market_calendar(self.settings, source)
        return not any(calendar.is_trading_day(to_date(day)) for day in range(earlier + 1, later))


def _inherited(old: Departure | None) -> Close | None:
    return Close(old.closed_on, old.close, old.open_interest) if old and old.closed_on else None


def _close(row: OfficialClose) -> Close:
    return Close(row.trade_date, row.close_price, row.open_interest, row.previous_close_price)
