"""On which days a source's masters gave each name each token. Dates are in days since 1970."""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from nsebus.derived.actions.factors import EQUITY_SERIES
from nsebus.derived.identity.tables import Departure
from nsebus.derived.rows import restored_rows

_RECENT_MASTERS = 4
_EXPIRED_DAYS = 31
"""How long an expired contract is remembered, so that a day loaded late still finds its neighbours."""


class MasterRow(NamedTuple):
    """From `instrument` to `lot_size`, these are a departure's fields."""

    source: str
    trade_date: int
    instrument: str
    symbol: str
    series: str | None
    expiry_date: int | None
    strike_price: int | None
    option_type: str | None
    instrument_type: str | None
    token: int
    isin: str | None
    lot_size: int | None
    deleted: bool | None


IDENTITY = slice(MasterRow._fields.index("instrument"), MasterRow._fields.index("token"))
_TERMS = slice(IDENTITY.start, MasterRow._fields.index("deleted"))


@dataclass(slots=True)
class Listed:
    """A name with one token, ISIN and lot."""

    row: MasterRow
    start: int
    days: int = 0
    """A bit for each day that listed it, the lowest for `start`."""

    def add(self, day: int) -> None:
        if day < self.start:
            self.days <<= self.start - day
            self.start = day
        self.days |= 1 << (day - self.start)

    def remove(self, day: int) -> None:
        if self.has(day):
            self.days ^= 1 << (day - self.start)

    def has(self, day: int) -> bool:
        return day >= self.start and bool(self.days >> (day - self.start) & 1)

    def first_from(self, day: int) -> int | None:
        day = max(day, self.start)
        later = self.days >> (day - self.start)
        return day + _lowest(later) if later else None

    @property
    def first(self) -> int:
        return self.start + _lowest(self.days)

    @property
    def last(self) -> int:
        return self.start + self.days.bit_length() - 1

    def absences(self, masters: int) -> Iterator[tuple[int, int]]:
        """Each last day in a run of masters, with the day of the next. `masters` has a bit for each day."""
        lacking = masters >> self.start & ~self.days
        days = self.days
        while days:
            lacking &= -1 << _lowest(days)
            if not lacking:
                return
            absent = _lowest(lacking)
            yield self.start + (days & (1 << absent) - 1).bit_length() - 1, self.start + absent
            days &= -1 << absent


class MasterHistory:
    """One partition's share of a source's masters: its contracts and ordinary shares."""

    def __init__(self) -> None:
        self.names: dict[str, tuple[Listed, ...]] = {}
        self._recent: list[int] = []
        """The days last loaded."""
        self._has_new_day = False
        self._expired: set[str] = set()

    def add(self, rows: Sequence[MasterRow]) -> None:
        """Of one day."""
        day = rows[0].trade_date
        if day not in self._recent:
            self._recent = [*self._recent[1 - _RECENT_MASTERS :], day]
            self._has_new_day = True
        for row in rows:
            if row.deleted or row.token is None or not (row.expiry_date or row.series in EQUITY_SERIES):
                continue
            known = self.names.get(row.instrument, ())
            listed = next((each for each in known if each.row[_TERMS] == row[_TERMS]), None)
            if listed is None:
                listed = Listed(row, day)
                self.names[row.instrument] = (*known, listed)
            listed.add(day)

    def forget_expired(self, linked: Container[str]) -> None:
        """Forgets the contracts that were long gone at the last call too, unless a link rests on them.

        The wait lets the other partitions answer, however quickly days are being loaded.
        """
        if not (self._has_new_day or self._expired):
            return
        expired = {name for name in self.names if name not in linked and self._is_long_gone(name)}
        for name in expired & self._expired:
            del self.names[name]
        self._expired = expired - self._expired
        self._has_new_day = False

    def _is_long_gone(self, name: str) -> bool:
        known = self.names[name]
        if not known[0].row.expiry_date:
            return False
        last = max(each.last for each in known)
        return last < max(self._recent) and all(abs(day - last) > _EXPIRED_DAYS for day in self._recent)

    def withdraw(self, day: int) -> None:
        for name, known in list(self.names.items()):
            for listed in known:
                listed.remove(day)
            self.names[name] = tuple(each for each in known if each.days)
            if not self.names[name]:
                del self.names[name]

    def on(self, name: str, day: int) -> Listed | None:
        return next((each for each in self.names.get(name, ()) if each.has(day)), None)

    def lot_size(self, name: str, day: int) -> int | None:
        listed = self.on(name, day)
        return listed.row.lot_size if listed else None

    def all(self) -> Iterator[Listed]:
        return (listed for known in self.names.values() for listed in known)

    def departures(self, master_days: Iterable[int]) -> Iterator[Departure]:
        """A split or a new lot keeps the name and the token, and so is none. Nor is an expiry."""
        masters = sum(1 << day for day in master_days)
        for listed in self.all():
            row = listed.row
            for last, day in listed.absences(masters):
                successor = self.on(row.instrument, day)
                has_expired = row.expiry_date is not None and row.expiry_date <= last
                if not has_expired and not (successor and successor.row.token == row.token):
                    yield Departure._make((row.source, day, *tuple(row)[_TERMS], last, None, None, None))

    def save(self) -> Any:
        every = list(self.all())
        return self._recent, [each.row for each in every], [(each.start, f"{each.days:x}") for each in every]

    def restore(self, saved: Any) -> None:
        self._recent, rows, days = saved
        for row, (start, bits) in zip(restored_rows(MasterRow, rows), days, strict=True):
            known = self.names.get(row.instrument, ())
            self.names[row.instrument] = (*known, Listed(row, start, int(bits, 16)))


def _lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1
