"""Longer bars from shorter ones: minutes, weekdays, weeks and months. Pure."""

import re
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from nsebus.base.calendar import market_calendar
from nsebus.base.clock import IST, MINUTE, ist_micros, start_of, to_micros
from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.client.following import distinct
from nsebus.reader.arrow import ArrowTable

_A_MONDAY = date(1970, 1, 5)
_SUMMED = {"high": "max", "low": "min", "volume": "sum", "turnover": "sum", "partial": "any", "closed": "all"}
_FROM_FIRST = ("open", "previous_close")
"""Every other field is the last bar's."""


class Interval(NamedTuple):
    number: int
    unit: str
    """m for minutes, d for weekdays, w for weeks or M for months."""

    def __str__(self) -> str:
        return f"{self.number}{self.unit}"

    @classmethod
    def parse(cls, text: str) -> "Interval":
        found = re.fullmatch(r"([1-9][0-9]{0,2})([mhdwM])", text)
        if not found:
            raise SetupError(f"{text[:20]!r} is no interval; write it as 3m, 2h, 1d, 1w or 1M")
        return cls(60 * int(found[1]), "m") if found[2] == "h" else cls(int(found[1]), found[2])

    def is_made_of(self, other: "Interval") -> bool:
        return self.unit != "m" or (other.unit == "m" and self.number % other.number == 0)

    def period(self, day: date) -> tuple[date, date]:
        """The first date of the bar that has this day, and of the next. They do not depend on the range."""
        if self.unit == "m":
            return day, day + timedelta(1)
        if self.unit == "M":
            month = (day.year * 12 + day.month - 1) // self.number * self.number
            return _first_of(month), _first_of(month + self.number)
        weeks, weekday = divmod((day - _A_MONDAY).days, 7)
        length = self.number * (5 if self.unit == "w" else 1)
        first = (5 * weeks + min(weekday, 4)) // length * length
        return (day, day + timedelta(1)) if length == 1 else (_weekday(first), _weekday(first + length))

    def widened(
        self, start: datetime | None, end: datetime | None
    ) -> tuple[datetime | None, datetime | None]:
        """To whole dates and whole periods."""
        if start:
            start = start_of(self.period(start.astimezone(IST).date())[0])
        if end:
            last = (end - timedelta(microseconds=1)).astimezone(IST).date()
            end = start_of(self.period(last)[1])
        return start, end


def summed(
    bars: ArrowTable, identities: Any, interval: Interval, settings: Settings, known_at: datetime
) -> ArrowTable:
    """`bars` are in order of time, and `identities` is the same for those of one instrument.

    A bar has the name and trade date of its last part. It is not `closed` while more can join it.
    """
    starts, ends = _minutes(bars, interval, settings) if interval.unit == "m" else _periods(bars, interval)
    keys = {"source": bars["source"], "identity": identities, "start": starts}
    parts = pa.table(keys | {"row": pa.arange(0, len(bars))} | {name: bars[name] for name in _SUMMED})
    groups = parts.group_by(list(keys)).aggregate([("row", "min"), ("row", "max"), *_SUMMED.items()])
    groups = groups.sort_by([("start", "ascending"), ("row_min", "ascending")])
    last = bars.take(groups["row_max"])
    ends = ends.take(groups["row_max"])
    columns = dict(zip(last.column_names, last.columns, strict=True))
    columns |= {name: bars[name].take(groups["row_min"]) for name in _FROM_FIRST}
    columns |= {name: groups[f"{name}_{how}"] for name, how in _SUMMED.items()}
    columns |= {
        "interval": pa.repeat(str(interval), len(last)),
        "start": groups["start"],
        "end": ends,
        "closed": pc.and_(columns["closed"], pc.less_equal(ends, to_micros(known_at))),
    }
    return pa.table([columns[field.name].cast(field.type) for field in bars.schema], schema=bars.schema)


def _periods(bars: ArrowTable, interval: Interval) -> tuple[Any, Any]:
    days = pc.unique(bars["trade_date"])
    places = pc.index_in(bars["trade_date"], days)
    periods = [interval.period(day) for day in days.to_pylist()]
    starts, ends = (
        pa.array([ist_micros(each[side], time()) for each in periods], pa.int64()) for side in (0, 1)
    )
    return starts.take(places), ends.take(places)


def _minutes(bars: ArrowTable, interval: Interval, settings: Settings) -> tuple[Any, Any]:
    """They are laid from each session's open, and the last ends at its close, as the processor lays them."""
    samples, places = distinct(bars.select(["source", "trade_date"]), ("source", "trade_date"))
    days = [
        market_calendar(settings, day["source"]).sessions(day["trade_date"]) for day in samples.to_pylist()
    ]
    times = bars["start"].cast(pa.int64())
    opens = closes = None
    for number in range(max(map(len, days), default=1)):
        sessions = [each[min(number, len(each) - 1)] for each in days]
        next_opens = pa.array([each.open for each in sessions], pa.int64()).take(places)
        next_closes = pa.array([each.close for each in sessions], pa.int64()).take(places)
        has_opened = pc.greater_equal(times, next_opens)
        opens = pc.if_else(has_opened, next_opens, opens) if number else next_opens
        closes = pc.if_else(has_opened, next_closes, closes) if number else next_closes
    length = interval.number * MINUTE
    count = pc.floor(pc.divide(pc.subtract(times, opens).cast(pa.float64()), length)).cast(pa.int64())
    starts = pc.add(opens, pc.multiply(count, length))
    ends = pc.add(starts, length)
    is_in_hours = pc.less(times, closes)
    return (
        pc.if_else(is_in_hours, starts, pc.max_element_wise(starts, closes)),
        pc.if_else(is_in_hours, pc.min_element_wise(ends, closes), ends),
    )


def _first_of(month: int) -> date:
    return date(min(month // 12, date.max.year), month % 12 + 1, 1)


def _weekday(number: int) -> date:
    """Counted from a Monday. A Saturday's session joins the Friday before it."""
    weeks, weekday = divmod(number, 5)
    return _A_MONDAY + timedelta(weeks=weeks, days=weekday)
