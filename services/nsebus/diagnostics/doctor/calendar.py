"""Whether the calendar covers the month ahead."""

from datetime import date, timedelta

from nsebus.base.calendar import CHECKED_THROUGH, UNKNOWN_HOURS
from nsebus.base.settings.root import Calendar
from nsebus.diagnostics.doctor.findings import ConcernError

_AHEAD = timedelta(days=31)


def check_calendar(calendar: Calendar, today: date) -> str:
    last = today + _AHEAD
    for year in range(max(today.year, CHECKED_THROUGH + 1), last.year + 1):
        if not any(day.year == year for day in calendar.holidays):
            raise ConcernError(
                f"no holiday of {year} is known, so each will raise a silence alarm; "
                "copy NSE's list to calendar.holidays"
            )
    for day in sorted(UNKNOWN_HOURS - {session.date for session in calendar.sessions}):
        if today <= day <= last:
            raise ConcernError(
                f"the hours of the session on {day} are not known; add it to calendar.sessions"
            )
    return f"it covers the days to {last}"
