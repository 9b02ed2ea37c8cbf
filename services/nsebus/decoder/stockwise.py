"""Decodes Stock Wise files, and notices those that are missing."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cache, partial

from nsebus.base.calendar import SourceCalendar
from nsebus.base.clock import SECOND, midnight, to_days
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Source
from nsebus.base.times import MAX_SECONDS
from nsebus.codec import sheets
from nsebus.codec.advice import code_remedy
from nsebus.codec.sequences import Verdict
from nsebus.codec.spans import Span
from nsebus.codec.stamps import row_stamps
from nsebus.codec.text import decode_document
from nsebus.decoder.files import AssembledFile, has_other_content, is_repeat
from nsebus.decoder.lines import LineFormat, decode_lines
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.sessions import Place, opens_market
from nsebus.decoder.state import DayState
from nsebus.feeds.fields import NORMAL_MARKET
from nsebus.feeds.files import CSV, parse_name
from nsebus.feeds.layout import Naming


def admit_time(times: list[int], time: int, interval: int, sessions: Sequence[Span]) -> Iterator[Verdict]:
    """Adds a file's time to those of its day, and gives the gaps that it opens and fills.

    All are seconds since midnight. Files are due every `interval`, but only within `sessions`.
    """
    place = bisect_left(times, time)
    if time in times[place : place + 1]:
        return
    earlier = times[place - 1] if place else time
    later = times[place] if place < len(times) else time
    times.insert(place, time)
    for session in sessions:
        before = _missing(earlier, time, interval, session)
        after = _missing(time, later, interval, session)
        if time in (earlier, later):
            yield Verdict(opened=before or after)
            continue
        gap = _missing(earlier, later, interval, session)
        if gap:
            first = before[1] + 1 if before else gap[0]
            last = after[0] - 1 if after else gap[1]
            yield Verdict(filled=(first, last) if first <= last else None)


def _missing(earlier: int, later: int, interval: int, session: Span) -> Span | None:
    """The seconds between two files, if another was due. A file may be half an interval late."""
    start = max(earlier, session[0])
    stop = min(later, session[1])
    return (start + 1, stop - 1) if stop - start > 1.5 * interval else None


class StockwiseDecoder:
    """Turns a source's CSV files into records, a row at a time."""

    def __init__(self, source: Source, calendar: SourceCalendar, outlet: Outlet, *, compiled: bool) -> None:
        self._calendar = calendar
        self._source = source
        self._outlet = outlet
        self._types = source.message_types
        self._row_shape = cache(partial(sheets.row_shape, types=self._types))
        self._programs = {
            int.from_bytes(code.encode()): outlet.compile(code, layout, sheets.fewest_cells(kind))
            for code, kind in self._types.items()
            for layout in kind.layouts.values()
            if compiled and not kind.is_ignored and layout.naming is not Naming.NONE
        }

    def decode(self, day: DayState, trade_date: date, file: AssembledFile, data: bytes) -> Iterator[None]:
        self._outlet.count_input()
        if is_repeat(day, file):
            self._outlet.set_aside_repeat()
            return
        text = decode_document(data)
        dialect = sheets.dialect_of(text, self._types)._replace(
            date_formats=self._outlet.reading.date_formats
        )
        whole = sheets.without_cut_quote(text, dialect.separator, self._types)
        content = whole.encode()
        name = parse_name(file.name)
        time = name.number if name else 0
        if time and self._refuse_if_conflicting(day, file, text, content):
            return
        if time:
            self._report_missing_files(day, trade_date, time)
        self._outlet.number(None)
        is_early = 0 < time < int(f"{self._source.spec.hours[0]:%H%M%S}")
        order = time or len(day.files)  # files with no time in their names count as they come
        self._outlet.mark_sessions(day.sessions.through((order, -1)))

        def plain(line: str, start: int) -> None:
            cells = sheets.split_row(line, dialect.separator)
            if start < dialect.first_row and any(map(sheets.bare, cells)) and sheets.is_title(cells):
                self._outlet.count("set aside", "title")
            elif any(map(sheets.bare, cells)):
                self._decode_row(cells, dialect, day, (order, start), is_early=is_early)

        # In a file with decimal commas, 1.234 is not what the transcoder would take it for.
        programs = {} if dialect.decimal_mark == "," else self._programs
        shape = self._row_shape(dialect.separator)
        lines = LineFormat(self._source.spec.title, dialect.separator, shape, programs, plain)
        yield from decode_lines(self._outlet, day, file.name, content, lines)
        cut = text[len(whole) :]
        if cut:
            error = DataError(Reason.TRUNCATED, "the file ends in the middle of a quote")
            self._outlet.dead_letter(error, cut.encode(), file=file.name, line=whole.count("\n") + 1)

    def _report_missing_files(self, day: DayState, trade_date: date, hhmmss: int) -> None:
        seconds = hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100
        begins = midnight(to_days(trade_date))
        sessions = [
            ((session.open - begins) // SECOND, (session.close - begins) // SECOND)
            for session in self._calendar.sessions(trade_date)
        ]
        if day.sessions.is_closed(NORMAL_MARKET, (hhmmss, -1)):  # no file is due while it is
            sessions.clear()
        for verdict in admit_time(day.file_times, seconds, self._source.file_interval, sessions):
            self._outlet.report_gaps(CSV, verdict)

    def _refuse_if_conflicting(self, day: DayState, file: AssembledFile, text: str, content: bytes) -> bool:
        """A known name with other content is a conflict, unless it has grown or holds only later quotes."""
        if not self._outlet.ingest:
            day.last_stamp = MAX_SECONDS  # NSE's own names are unique, so there is no need to read stamps
            return False
        stamps = row_stamps(self._source, text)
        if min(stamps, default=0) <= day.last_stamp and has_other_content(day, file.name, content):
            day.files.pop()  # or it would pass for a repeat the next time
            self._outlet.set_aside_conflicting()
            what = f"{file.name} differs from the file of that name that was loaded, and was refused"
            self._outlet.report_conflict(what, b"", file=file.name)
            return True
        day.last_stamp = max([day.last_stamp, *stamps])
        return False

    def _decode_row(
        self, cells: list[str], dialect: sheets.Dialect, day: DayState, place: Place, *, is_early: bool
    ) -> None:
        code = sheets.code_of(cells[0])
        kind = self._types.get(code)
        name = self._outlet.name
        if kind is None:
            explanation = f"a row starts with {code[:20]!r}, which is no {self._source.spec.title} code"
            if re.fullmatch("[A-Z]{2}", code):
                explanation += f"; {code_remedy(name, self._source, code, None)}"
            raise DataError(Reason.UNKNOWN_CODE, explanation)
        if kind.is_ignored:
            self._outlet.count("set aside", "ignored")
            return
        layout = sheets.layout_of(kind)
        decode_longer = self._source.decode_longer
        fitted = sheets.fit_row(code, kind, cells[1:], dialect, decode_longer=decode_longer, source=name)
        self._outlet.publish(code, layout, fitted)
        is_open = opens_market(layout)
        if is_open is not None:
            day.sessions.add(place, fitted[layout.cell("market_type")], is_open=is_open, is_early=is_early)
            self._outlet.mark_sessions(day.sessions.through(place))
