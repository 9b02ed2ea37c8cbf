"""Decodes Stock Wise files."""

import re
from collections.abc import Iterator

from nsebus.base.errors import DataError, Reason
from nsebus.base.settings import Source
from nsebus.base.text import decode_document
from nsebus.codec import sheets
from nsebus.codec.advice import code_remedy
from nsebus.codec.stamps import row_stamps
from nsebus.codec.times import MAX_SECONDS
from nsebus.decoder.files import AssembledFile, has_other_content, is_repeat
from nsebus.decoder.lines import decode_lines
from nsebus.decoder.outlet import Outlet
from nsebus.decoder.sessions import Place, opens_market
from nsebus.decoder.state import DayState
from nsebus.feeds.files import parse_name
from nsebus.feeds.layout import Naming


class StockwiseDecoder:
    """Turns a source's CSV files into records, a row at a time."""

    def __init__(self, source: Source, outlet: Outlet, *, compiled: bool) -> None:
        self._source, self._outlet = source, outlet
        self._types = source.message_types
        self._programs = {
            int.from_bytes(code.encode()): outlet.compile(code, layout, sheets.fewest_cells(kind))
            for code, kind in self._types.items()
            for layout in kind.layouts.values()
            if compiled and not kind.is_ignored and layout.naming is not Naming.NONE
        }

    def decode(self, day: DayState, file: AssembledFile, data: bytes) -> Iterator[None]:
        self._outlet.count_input()
        if is_repeat(day, file):
            self._outlet.set_aside_repeat()
            return
        text = decode_document(data)
        dialect = sheets.dialect_of(text, self._types)._replace(
            date_formats=self._outlet.reading.date_formats
        )
        whole = sheets.without_cut_quote(text, dialect.separator, self._types)
        content, name = whole.encode(), parse_name(file.name)
        time = name.number if name else 0
        if time and self._refuse_if_conflicting(day, file, text, content):
            return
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
        yield from decode_lines(self._outlet, day, file.name, content, programs, dialect.separator, plain)
        if cut := text[len(whole) :]:
            error = DataError(Reason.TRUNCATED, "the file ends in the middle of a quote")
            self._outlet.dead_letter(error, cut.encode(), file=file.name, line=whole.count("\n") + 1)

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
        kind, name = self._types.get(code), self._outlet.name
        if kind is None:
            explanation = f"a row starts with {code[:20]!r}, which is no {self._source.spec.title} code"
            if re.fullmatch("[A-Z]{2}", code):
                explanation += f"; {code_remedy(name, self._source, code, None)}"
            raise DataError(Reason.UNKNOWN_CODE, explanation)
        if kind.is_ignored:
            self._outlet.count("set aside", "ignored")
            return
        layout, decode_longer = sheets.layout_of(kind), self._source.decode_longer
        fitted = sheets.fit_row(code, kind, cells[1:], dialect, decode_longer=decode_longer, source=name)
        self._outlet.publish(code, layout, fitted)
        if (is_open := opens_market(layout)) is not None:
            day.sessions.add(place, fitted[layout.cell("market_type")], is_open=is_open, is_early=is_early)
            self._outlet.mark_sessions(day.sessions.through(place))
