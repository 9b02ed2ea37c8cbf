"""Today's bars of one interval, in memory. A source's today is the newest trade date that it has bars of."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from nsebus.gateway.records import Filter, Record
from nsebus.gateway.tables import NameIndex


@dataclass
class _Day:
    trade_date: int
    series: dict[str, dict[str, bytes]] = field(default_factory=dict)
    """Each instrument's bars, by the start in their keys. A day has millions, so they are bare bytes."""
    symbols: dict[str, str | None] = field(default_factory=dict)
    by_symbol: NameIndex[str] = field(default_factory=NameIndex)
    left_out: set[str] = field(default_factory=set)
    """The instruments that there was no room for."""
    size: int = 0

    def instruments(self, wanted: Filter) -> list[str]:
        named = self.by_symbol.find(wanted.symbols) | wanted.instruments
        return sorted(named if wanted.has_names else self.symbols, key=_as_in_key)

    def bars(self, source: str, instrument: str) -> Iterator[Record]:
        series = self.series.get(instrument, {})
        for start in sorted(series):
            if start in series:
                key = f"{source}|{instrument}|{start}"
                yield Record(
                    key, series[start], instrument, self.symbols[instrument], source, self.trade_date
                )


class TodaysBars:
    def __init__(self, limit: int, floor: int = 0) -> None:
        """Dates before `floor` are never held, since the reader did not start early enough for them."""
        self._days: dict[str, _Day] = {}
        self._limit = limit
        self._floor = floor

    def __len__(self) -> int:
        return sum(day.size for day in self._days.values())

    def whole_from(self, wanted: Filter) -> int:
        """The first date from which every wanted source's bars are held."""
        return max((day.trade_date for day in self._days_of(wanted).values()), default=self._floor)

    def emptied(self) -> set[tuple[str, int]]:
        """The sources and dates that tombstones have left with no bar. An earlier date is today again."""
        days = self._days.items()
        return {(source, day.trade_date) for source, day in days if not (day.size or day.left_out)}

    def lacks(self, wanted: Filter) -> bool:
        """Whether some of today's bars of these instruments were left out for want of room."""
        days = self._days_of(wanted).values()
        return any(day.left_out and not day.left_out.isdisjoint(day.instruments(wanted)) for day in days)

    def has_whole(self, wanted: Filter, is_in_kafka: Callable[[str, int], bool]) -> bool:
        """Whether these instruments have bars on the date of `whole_from`, and all of them are held."""
        today = self.whole_from(wanted)
        days = {source: day for source, day in self._days_of(wanted).items() if day.trade_date == today}
        has_some = any(day.series.get(name) for day in days.values() for name in wanted.instruments)
        return has_some and not self.lacks(wanted) and all(is_in_kafka(source, today) for source in days)

    def apply(self, record: Record) -> Record:
        source, instrument, start = split_key(record.key)
        day = self._days.get(source)
        if record.value is None:
            if day and day.series.get(instrument, {}).pop(start, None):
                day.size -= 1
            symbol = day.symbols.get(instrument) if day else None
            return record._replace(instrument=instrument, symbol=symbol, source=source)
        if record.trade_date >= self._floor and (day is None or record.trade_date > day.trade_date):
            day = self._days[source] = _Day(record.trade_date)
        if day and day.trade_date == record.trade_date and instrument not in day.left_out:
            self._hold(day, instrument, record.symbol, sys.intern(start), record.value)
        return record

    def select(self, wanted: Filter, after: str = "") -> Iterator[Record]:
        days = self._days_of(wanted)
        for source in sorted(days, key=_as_in_key):
            for instrument in days[source].instruments(wanted):
                prefix = f"{source}|{instrument}|"
                if prefix >= after[: len(prefix)]:
                    yield from (bar for bar in days[source].bars(source, instrument) if bar.key > after)

    def _hold(self, day: _Day, instrument: str, symbol: str | None, start: str, value: bytes) -> None:
        if instrument not in day.symbols:
            day.symbols[instrument] = symbol
            day.series[instrument] = {}
            day.by_symbol.add(symbol, instrument)
        series = day.series[instrument]
        is_new = start not in series
        series[start] = value
        day.size += is_new
        if is_new and len(self) > self._limit:  # an instrument is held whole or not at all
            day.size -= len(day.series.pop(instrument))
            day.left_out.add(instrument)

    def _days_of(self, wanted: Filter) -> dict[str, _Day]:
        return {source: day for source, day in self._days.items() if wanted.takes_source(source)}


def split_key(key: str) -> tuple[str, str, str]:
    """A bar's source, instrument and start."""
    source, _, rest = key.partition("|")
    instrument, _, start = rest.rpartition("|")
    return source, instrument, start


def _as_in_key(name: str) -> str:
    return f"{name}|"
