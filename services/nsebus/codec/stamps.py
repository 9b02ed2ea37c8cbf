"""The exchange's time stamps in a message or a file, and the trade date that they point to."""

import re
from collections import Counter
from contextlib import suppress
from datetime import date, timedelta

from nsebus.base.clock import SECOND, to_datetime, trade_date_at
from nsebus.base.errors import DataError
from nsebus.base.settings import Source
from nsebus.base.times import EPOCH_1980
from nsebus.codec import sheets, snapshot_records
from nsebus.codec.cells import CellReading, read_cell
from nsebus.codec.gzip_files import gunzip
from nsebus.codec.text import decode_document
from nsebus.feeds import snapshot
from nsebus.feeds.files import CSV, NUMBERED
from nsebus.feeds.layout import Layout

Stamps = Counter[int]
"""Counts of seconds as they were sent, from 1970 or 1980. Each has the number of records it stands for."""

_SAMPLED_ROWS = 64
_LONGEST_ROW = 4096
_STAMPED_TRANSCODES = set(map(str, (snapshot.PRE_OPEN, snapshot.QUOTES, snapshot.INDICES, snapshot.AUCTIONS)))


def stamp_in(layout: Layout, cell: bytes) -> int:
    """The count of seconds in a `ts_event` cell, or 0 if it is blank or damaged."""
    with suppress(ValueError):
        moment = read_cell(layout.cells["ts_event"], cell, CellReading(epoch_pivot=0))
        if moment:
            return int(moment.timestamp())
    return 0


def file_stamps(source: Source, kind: str, content: bytes, limit: int) -> Stamps:
    """Empty for a master, a bhavcopy and a file that cannot be read."""
    with suppress(DataError):
        if kind == CSV:
            return row_stamps(source, decode_document(gunzip(content, limit)))
        if kind in NUMBERED:
            return _record_stamps(source, gunzip(content, limit))
    return Stamps()


def _record_stamps(source: Source, data: bytes) -> Stamps:
    stamped = {
        int(code) for code, kind in source.message_types.items() if kind.specified_as in _STAMPED_TRANSCODES
    }
    headers = (snapshot.HEADER.unpack_from(data, start) for start, _, _ in snapshot_records.walk(data))
    return Stamps(seconds for code, seconds, _ in headers if seconds and code in stamped)


def row_stamps(source: Source, text: str) -> Stamps:
    """Of rows spread evenly over a Stock Wise file."""
    dialect = sheets.dialect_of(text, source.message_types)
    stamps = Stamps()
    step = 1 + text.count("\n") // _SAMPLED_ROWS
    stride = len(text) // _SAMPLED_ROWS if step > 1 else 0
    for line in re.findall(rf"([^\n]{{0,{_LONGEST_ROW}}})(?s:.{{0,{stride}}})[^\n]*\n?", text):
        with suppress(DataError):
            first, *cells = sheets.split_row(line, dialect.separator)
            code = sheets.code_of(first)
            kind = source.message_types.get(code)
            if kind and not kind.is_ignored and "ts_event" in sheets.layout_of(kind).cells:
                layout = sheets.layout_of(kind)
                fitted = sheets.fit_row(code, kind, cells, dialect, decode_longer=True, source="")
                stamps[stamp_in(layout, fitted[layout.cell("ts_event")])] += step
    del stamps[0]
    return stamps


def stamped_days(stamps: Stamps, source: Source, today: date, expected: date | None = None) -> Counter[date]:
    """How many records fall on each trade date.

    A count of seconds has two readings, ten years apart. The later one holds unless it is in the future.
    """
    days = Counter[date]()
    for seconds, records in stamps.items():
        from_1970 = (seconds + source.time_offset_seconds) * SECOND
        from_1980 = from_1970 + EPOCH_1980 * SECOND
        is_future = trade_date_at(from_1980) > today + timedelta(1)
        moment = from_1970 if is_future or _falls_on(from_1970, expected) else from_1980
        days[expected if expected and _falls_on(moment, expected) else trade_date_at(moment)] += records
    return days


def _falls_on(moment: int, day: date | None) -> bool:
    """The hours after midnight may be taken for either day's."""
    return day in (trade_date_at(moment), to_datetime(moment).date())


def likeliest_day(days: Counter[date], today: date) -> date | None:
    """The commonest. In a tie, the latest that is not in the future: a day may open with stale quotes."""
    return max(days, key=lambda day: (days[day], day <= today, day), default=None)
