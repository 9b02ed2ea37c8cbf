"""When a source is open. This decides where bars start and when silence is an alarm, and refuses no data.

The settings outrank the tables here, which outrank the `holidays` package.
"""

from collections.abc import Container, Iterable
from datetime import date, time
from functools import cache
from typing import NamedTuple

from nsebus.base.clock import ist_micros, trade_date_at
from nsebus.base.settings import Settings, Source
from nsebus.base.settings.root import SpecialSession
from nsebus.base.settings.source import FEEDS

Times = tuple[time, time]
"""An open and a close, in IST."""

CHECKED_THROUGH = 2026
"""The last year whose holidays were compared with the days on which NSE traded."""
UNKNOWN_HOURS = frozenset({date(2026, 11, 8)})
"""Dates that have a special session whose hours are not known."""

_SATURDAY = 5
_EVERY_YEAR = frozenset({(1, 26), (5, 1), (8, 15), (10, 2), (12, 25)})
"""The month and day of the closures whose dates are fixed."""
_CLOSURES = frozenset({date(2024, 1, 22), date(2024, 5, 20), date(2024, 11, 20)})
"""Those that the package lacks."""
_TWO_SESSIONS = ((time(9, 15), time(10)), (time(11, 30), time(12, 30)))
_SPECIAL_SESSIONS: dict[date, tuple[Times, ...]] = {  # an empty one has the usual hours
    date(2023, 11, 12): ((time(18, 15), time(19, 15)),),
    date(2024, 1, 20): (),
    date(2024, 3, 2): _TWO_SESSIONS,
    date(2024, 5, 18): _TWO_SESSIONS,
    date(2024, 11, 1): ((time(18), time(19)),),
    date(2025, 2, 1): (),
    date(2025, 10, 21): ((time(13, 45), time(14, 45)),),
    date(2026, 2, 1): (),
}


class Session(NamedTuple):
    """One stretch of trading, in UTC microseconds."""

    open: int
    close: int


class SourceCalendar:
    """The sessions and holidays of one source."""

    def __init__(self, settings: Settings, name: str, source: Source) -> None:
        is_market = source.spec.market is not None
        self._source = source
        self._holidays = settings.calendar.holidays
        self._built_in = _SPECIAL_SESSIONS if is_market else {}
        self._configured = _configured(settings, name, is_market)

    def sessions(self, day: date, *, extended: bool = False) -> list[Session]:
        """In order of time. A holiday has the usual hours too, in case data comes."""
        configured = [(each.open, each.close) for each in self._configured.get(day, ())]
        sessions: list[Session] = []
        for opens, closes in sorted(configured or self._built_in.get(day) or [self._usual(day, extended)]):
            session = Session(ist_micros(day, opens), ist_micros(day, closes))
            if sessions and session.open <= sessions[-1].close:  # those that touch are one
                earlier = sessions.pop()
                session = Session(earlier.open, max(earlier.close, session.close))
            sessions.append(session)
        return sessions

    def is_mock(self, day: date) -> bool:
        return _is_mock(self._configured.get(day, []))

    def is_trading_day(self, day: date) -> bool:
        if day in self._configured or day in self._holidays:
            return day in self._configured
        if day in self._built_in or day in _CLOSURES or is_fixed_closure(day):
            return day in self._built_in
        return day.weekday() < _SATURDAY and day not in _published_holidays(day.year)

    def session_at(self, micros: int) -> Session | None:
        """None while the source is closed."""
        day = trade_date_at(micros)
        sessions = self.sessions(day) if self.is_trading_day(day) else []
        return next((each for each in sessions if each.open <= micros < each.close), None)

    def is_open(self, micros: int) -> bool:
        return self.session_at(micros) is not None

    def _usual(self, day: date, extended: bool) -> Times:
        source = self._source
        changes = {} if extended or source.hours else source.spec.changed_hours
        if since := max((start for start in changes if start <= day), default=None):
            return changes[since]
        hours = source.extended_hours if extended else source.usual_hours
        return hours.open, hours.close


def market_calendar(settings: Settings, name: str) -> SourceCalendar:
    """For a source whose feed may not be known. The three markets share their holidays."""
    return SourceCalendar(
        settings, name, settings.source(name, None if name in {*settings.sources, *FEEDS} else "fo")
    )


def is_fixed_closure(day: date) -> bool:
    return (day.month, day.day) in _EVERY_YEAR


def is_mock_day(settings: Settings, name: str, day: date, *, is_market: bool) -> bool:
    """For a source whose feed is not known."""
    return _is_mock(_configured(settings, name, is_market).get(day, []))


def _is_mock(sessions: list[SpecialSession]) -> bool:
    return bool(sessions) and all(each.mock for each in sessions)


def _configured(settings: Settings, name: str, is_market: bool) -> dict[date, list[SpecialSession]]:
    """By date. Sessions that name the source take the place of those for every market."""
    sessions = settings.calendar.sessions
    general = _by_date(each for each in sessions if is_market and not each.sources)
    return general | _by_date(each for each in sessions if name in each.sources)


def _by_date(sessions: Iterable[SpecialSession]) -> dict[date, list[SpecialSession]]:
    found: dict[date, list[SpecialSession]] = {}
    for session in sessions:
        found.setdefault(session.date, []).append(session)
    return found


@cache
def _published_holidays(year: int) -> Container[date]:
    """None for a year that was not checked: there the package guesses, and a guess would mute an alarm."""
    import holidays  # slow to import, and bars never need it

    return holidays.financial_holidays("XNSE", years=year) if year <= CHECKED_THROUGH else ()
