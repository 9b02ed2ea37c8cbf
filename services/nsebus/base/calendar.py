"""When a source is open. This decides where bars start and when silence is an alarm, and refuses no data."""

from datetime import date
from typing import NamedTuple

from nsebus.base.clock import ist_micros, trade_date_at
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.root import SpecialSession

_SATURDAY = 5


class Session(NamedTuple):
    open: int
    close: int
    scheduled: bool
    """False on a weekend or holiday, which keeps the usual hours in case data comes."""
    mock: bool


class SourceCalendar:
    def __init__(self, settings: Settings, name: str, source: Source) -> None:
        is_market = not source.feed.startswith("corporate")
        self._source = source
        self._holidays = settings.calendar.holidays
        self._special: dict[date, SpecialSession] = {
            special.date: special
            for special in settings.calendar.sessions
            if name in special.sources or (is_market and not special.sources)
        }

    def session(self, day: date, *, extended: bool = False) -> Session:
        special = self._special.get(day)
        hours = special or (self._source.extended_hours if extended else self._source.usual_hours)
        return Session(
            ist_micros(day, hours.open),
            ist_micros(day, hours.close),
            scheduled=special is not None or (day.weekday() < _SATURDAY and day not in self._holidays),
            mock=special is not None and special.mock,
        )

    def is_open(self, micros: int) -> bool:
        session = self.session(trade_date_at(micros))
        return session.scheduled and session.open <= micros < session.close
