"""Surveys Snapshot's and Stock Wise's files."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import date

from nsebus.base.errors import DataError
from nsebus.bus.raw import Raw
from nsebus.codec import sheets, snapshot_records
from nsebus.codec.gzip_files import gunzip
from nsebus.codec.text import decode_document
from nsebus.decoder.lines import has_many_strays
from nsebus.decoder.snapshot import BHAVCOPY_SHAPE
from nsebus.diagnostics.summary.rules import Rule
from nsebus.diagnostics.summary.survey import CsvRow, MessageGroup, Sample, Survey
from nsebus.feeds import snapshot, stockwise
from nsebus.feeds.files import BHAVCOPY, CSV, parse_name

_INDICATIVE_CLOSE_FROM = date(2024, 9, 1)
_SHORT_QUOTE_BYTES = 80
_RULE_OF_ROW = {stockwise.SECURITY.topic: Rule.ELIGIBILITY, stockwise.MARKET_STATUS.topic: Rule.STATUS_ROWS}


def survey_files(survey: Survey, raws: Iterable[Raw], limit: int) -> None:
    for name, day, content in _files(raws):
        known = parse_name(name)
        kind = known.kind if known else "other"
        try:
            data = gunzip(content, limit)
        except DataError:
            survey.facts["files that cannot be unpacked"] += 1
            continue
        survey.facts[f"{'' if data else 'empty '}{kind} files"] += 1
        if kind == CSV:
            _read_rows(survey, decode_document(data), day)
        elif kind == BHAVCOPY:
            for line in _lines(survey, decode_document(data).encode(), BHAVCOPY_SHAPE):
                _count_record(survey, BHAVCOPY, Sample(line.encode("cp1252", "replace"), day))
        elif data:
            _read_records(survey, name, data, day)


def _files(raws: Iterable[Raw]) -> Iterator[tuple[str, date, bytes]]:
    parts: list[bytes] = []
    for raw in raws:
        chunk = raw.receipt.chunk
        if chunk:
            parts.append(raw.data)
            if chunk.position + 1 == chunk.total:
                yield chunk.name, raw.receipt.trade_date, b"".join(parts)
                parts = []


def _lines(survey: Survey, text: bytes, shape: bytes) -> Iterator[str]:
    """Those that the decoder would look at."""
    is_junk = has_many_strays(text, shape)
    if is_junk:
        survey.facts["files with many lines that are nothing like a record"] += 1
    lines = re.finditer(rb"(?m)^%b.*" % (shape if is_junk else rb"(?=.*\S)"), text)
    return (line[0].decode() for line in lines)


def _read_records(survey: Survey, name: str, data: bytes, day: date) -> None:
    end = 0
    for start, transcode, length in snapshot_records.walk(data):
        end = start + length
        _count_record(survey, str(transcode), Sample(data[start:end], day))
    survey.note(Rule.NO_TRAILER, end == len(data), f"{name} has no whole record from byte {end} on")


def _count_record(survey: Survey, code: str, sample: Sample) -> None:
    assert isinstance(sample.content, bytes)
    length = len(sample.content)
    group = survey.groups.get((code, length))
    if group is None:
        group = _group(survey, code, length)
        kind = survey.source.message_types.get(code)
        if kind and not kind.is_ignored:
            group.layout = kind.layout_for(length)
            group.expected = tuple(sorted(kind.layouts))
            is_padded = code == BHAVCOPY and len(sample.content.rstrip()) <= group.layout.size <= length
            group.fits = length in group.expected or is_padded
        group = survey.keep(group)
    group.add(sample)
    if (
        length == _SHORT_QUOTE_BYTES
        and group.fits
        and group.layout
        and group.layout.topic == snapshot.QUOTE.topic
    ):
        spans = map(group.layout.span, ("low_price", "last_price", "high_price"))
        low, last, high = (int.from_bytes(sample.content[span], "little") for span in spans)
        if high:
            survey.note(Rule.SHORT_QUOTE, low <= last <= high, "a last price is outside its day's range")


def _group(survey: Survey, code: str, length: int) -> MessageGroup:
    kind = survey.source.message_types.get(code)
    return MessageGroup(code, code, length, remark="set aside" if kind else "unknown", fits=kind is not None)


def _read_rows(survey: Survey, text: str, day: date) -> None:
    dialect = sheets.dialect_of(text, survey.source.message_types)
    shape = sheets.row_shape(dialect.separator, survey.source.message_types)
    for line in _lines(survey, text.encode()[dialect.first_row :], shape):
        with suppress(DataError):  # the decoder makes a dead letter of it
            cells = sheets.split_row(line, dialect.separator)
            if any(map(sheets.bare, cells)):
                _count_row(survey, cells[0], CsvRow(cells[1:], dialect), day)


def _count_row(survey: Survey, first: str, row: CsvRow, day: date) -> None:
    code = sheets.code_of(first)
    is_code = bool(re.fullmatch("[A-Z]{2}", code))
    survey.note(Rule.FIRST_CELL, is_code, f"one starts {first[:20]!r}")
    if not is_code:
        return
    used = max((at + 1 for at, cell in enumerate(row.cells) if sheets.bare(cell)), default=0)
    kind = survey.source.message_types.get(code)
    if kind is None or kind.is_ignored:
        survey.keep(_group(survey, code, used)).add(Sample(row, day))
        return
    layout = sheets.layout_of(kind)
    size = len(layout.widths) + sum(layout.gaps)
    fewest = size - len(layout.widths) + sheets.fewest_cells(kind)
    length = max(used, min(len(row.cells), size))
    has_comma = "description" in layout.cells and length > size
    fits = fewest <= length <= size or has_comma
    group = MessageGroup(code, code, length, tuple(sorted({fewest, size})), layout, fits=fits)
    survey.keep(group).add(Sample(row, day))
    seen = {
        Rule.CODE_NUMBER: sheets.bare(first)[0].isdigit(),
        Rule.PADDING: len(row.cells) > length or any(cell != cell.strip(" ") for cell in row.cells),
        Rule.COMMAS: has_comma or ("description" in layout.cells and any("," in cell for cell in row.cells)),
    }
    for rule in filter(seen.__getitem__, seen):
        survey.note(rule, True)
    example = f"a {code} row of {day} has {length} cells"
    rule_of_row = _RULE_OF_ROW.get(layout.topic)
    if rule_of_row:
        survey.note(rule_of_row, fits, example)
    elif fewest < size and fits and day < _INDICATIVE_CLOSE_FROM:
        survey.note(Rule.OLD_QUOTES, used <= fewest, example)
