"""Times as UTC microseconds, and the exchange's day."""

import time
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta, timezone
from datetime import time as time_of_day

Clock = Callable[[], int]
"""Gives the present in UTC microseconds. Logic takes one, so that tests can move time."""

IST = timezone(timedelta(hours=5, minutes=30))
SECOND = 1_000_000
MINUTE = 60 * SECOND
DAY = 24 * 60 * MINUTE
IST_OFFSET = 330 * MINUTE

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_TURNS = timedelta(hours=4)


def now() -> int:
    return time.time_ns() // 1000


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(micros: int) -> datetime:
    return (_EPOCH + timedelta(microseconds=micros)).astimezone(IST)


def to_days(day: date) -> int:
    """Days since 1970, as Avro holds a date."""
    return (day - _EPOCH.date()).days


def to_date(days: int) -> date:
    return _EPOCH.date() + timedelta(days=days)


def midnight(days: int) -> int:
    """When a date, in days since 1970, begins in IST."""
    return days * DAY - IST_OFFSET


def start_of(day: date) -> datetime:
    return datetime.combine(day, time_of_day(), IST)


def ist_micros(day: date, at: time_of_day) -> int:
    return to_micros(datetime.combine(day, at, IST))


def trade_date_at(micros: int) -> date:
    """The IST date, turning at 04:00 so that an evening's data stays with its day."""
    return (to_datetime(micros) - _DAY_TURNS).date()
