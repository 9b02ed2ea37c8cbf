"""Dates and times as NSE, or a spreadsheet, writes them. Written times are IST."""

import re
from datetime import date, datetime, time

from nsebus.base.clock import IST, SECOND, ist_micros, start_of
from nsebus.feeds.files import MONTHS

EPOCH_1980 = ist_micros(date(1980, 1, 1), time()) // SECOND
"""Midnight IST, in Unix seconds."""
MAX_SECONDS = 10**11

_MONTH_NUMBERS = {
    spelling.upper(): number for number, name in enumerate(MONTHS, 1) for spelling in (name, name[:3])
} | {"SEPT": 9}
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<day>\d\d?)[-/. ]?(?P<name>[A-Z]{3,9})[-/., ]{0,2}(?P<year>\d{4}|\d\d)",
        r"(?P<name>[A-Z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)[-.](?P<month>\d\d?)[-.](?P<year>\d{4})",
        r"(?P<day>\d\d)(?P<month>\d\d)(?P<year>20\d\d)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d\d)",
        r"(?P<day>\d\d?)(?P<either_order>/)(?P<month>\d\d?)/(?P<year>\d{4})",
    )
]
_WITH_TIME = re.compile(r"(.+?)[ T]+(\d\d?):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([AP]M)?", re.ASCII)
_PACKED = re.compile(r"(\d\d)(\d\d)(\d{4})(\d\d)(\d\d)(\d\d)?", re.ASCII)


def has_time(text: str) -> bool:
    return bool(_PACKED.fullmatch(text) or _WITH_TIME.fullmatch(text.upper()))


def parse_date(text: str) -> date | None:
    if _is_zero(text):
        return None
    moment = parse_datetime(text) if has_time(text) else None
    if moment:
        return moment.date()
    return _parse_day(text)


def _parse_day(text: str) -> date:
    text = text.upper()
    matches = (pattern.fullmatch(text) for pattern in _DATES)
    parts = next((found.groupdict() for found in matches if found), None)
    if re.fullmatch(r"[0-9]{5}(\.[0-9]+)?", text):
        raise ValueError(
            "looks like a spreadsheet's count of days; format that column as dates and save again"
        )
    if parts is None:
        raise ValueError("is not a date; write it as 2024-11-28 or 28-NOV-2024")
    day = int(parts["day"])
    year = int(parts["year"])
    month = _MONTH_NUMBERS.get(parts["name"], 0) if "name" in parts else int(parts["month"])
    if "either_order" in parts and day != month:
        if max(day, month) <= 12:
            raise ValueError("could have the day or the month first; write it as 2024-11-28")
        day, month = max(day, month), min(day, month)
    try:
        return date(year + 2000 if len(parts["year"]) == 2 else year, month, day)
    except ValueError:
        raise ValueError("is no day of the calendar") from None


def parse_datetime(text: str) -> datetime | None:
    if _is_zero(text):
        return None
    packed = _PACKED.fullmatch(text)
    if packed:
        text = "{}-{}-{} {}:{}:{}".format(*packed.groups("00"))
    timed = _WITH_TIME.fullmatch(text.upper())
    if timed and _is_zero(timed[1]):
        return None
    day = _parse_day(timed[1] if timed else text)
    if not 1900 <= day.year < 9999:
        raise ValueError("is outside the years that a time stamp can hold")
    if not timed:
        return start_of(day)
    hour = int(timed[2]) % 12 + 12 * (timed[5] == "PM") if timed[5] else int(timed[2])
    try:
        return datetime.combine(day, time(hour, int(timed[3]), int(timed[4] or 0)), IST)
    except ValueError:
        raise ValueError("is no time of day") from None


def _is_zero(text: str) -> bool:
    return text.startswith("0") and not text.strip("0-/: ")


def epoch_pivot(trade_date: date) -> int:
    """A count of seconds below this lands nearer the trade date from 1980 than from 1970."""
    return ist_micros(trade_date, time(12)) // SECOND - EPOCH_1980 // 2


def to_unix(seconds: int, pivot: int) -> int:
    if not 0 < seconds < MAX_SECONDS:
        raise ValueError("is not a count of seconds")
    return seconds + EPOCH_1980 if seconds < pivot else seconds


def month_abbreviation(day: date) -> str:
    return MONTHS[day.month - 1][:3].upper()
