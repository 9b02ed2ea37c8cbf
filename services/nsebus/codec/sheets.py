"""A Stock Wise file as NSE wrote it, or as a person or a spreadsheet saved it again."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from nsebus.base.date_formats import DateFormat, to_iso
from nsebus.base.errors import DataError, Reason
from nsebus.base.settings.layouts import last_field
from nsebus.base.settings.messages import MessageType
from nsebus.feeds import stockwise
from nsebus.feeds.layout import Field, Kind, Layout

_SAMPLE = 1 << 18
_PADDING = " \t\u00a0\ufeff"
_HALF_WIDTH = {0x3000: 0x20} | {0xFEE0 + point: point for point in range(0x21, 0x7F)}
_CODE_TEXT = re.compile(r"[A-Za-z0-9&-]*")
_SHORT_CODE = 2
"""A series or a market type fills its width at most. A CSV cell lets a symbol outgrow its own."""
_SLASH_DATE = re.compile(r"(?<![0-9/])([0-9]{1,2})/([0-9]{1,2})/([0-9]{4}|[0-9]{2})(?![0-9/])")
_SPACED_GROUPS = re.compile(r"(?<=[0-9])[ '\u2019](?=[0-9]{3}(?![0-9]))")
_GROUPED = {
    group: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{2,3}})*[{group}][0-9]{{3}}(?:[{mark}][0-9]*)?"
    )
    for group, mark in (",.", ".,")
}
_NUMBER_KINDS = (Kind.COUNT, Kind.SECONDS, Kind.PRICE, Kind.AMOUNT)


class Dialect(NamedTuple):
    separator: str
    decimal_mark: str | None
    """None if no number in the file shows it."""
    day_first: bool | None
    """For dates with slashes; None if none of them shows it."""
    first_row: int
    """Where, in UTF-8, the first row with a known code starts; 0 if there is none."""
    date_formats: Sequence[DateFormat] = ()
    """The source's own. A date that fits one is left as it is."""


def _spellings(codes: Iterable[str]) -> str:
    return "|".join(f"{code}|{int.from_bytes(code.encode())}" for code in codes)


def _row_start(codes: Iterable[str]) -> re.Pattern[str]:
    either = _spellings(codes)
    return re.compile(rf'^[ \ufeff]*"? *(?:{either})(?:\.0)? *"? *([,;\t|])', re.MULTILINE | re.IGNORECASE)


def has_rows(text: str, codes: Iterable[str] = stockwise.MESSAGES) -> bool:
    return _row_start(codes).search(text) is not None


def row_shape(separator: str, types: Mapping[str, MessageType]) -> bytes:
    """A pattern for the start of a row in UTF-8: any code and then many cells, or a short row's code."""
    short = _spellings(code for code, kind in types.items() if kind.is_ignored or fewest_cells(kind) < 9)
    padding = rf"[^A-Za-z0-9{separator}\n]{{0,32}}"
    any_code = r"(?:[A-Za-z]{2}|[0-9]{5}(?:\.0)?|(?:\xef[\xbc\xbd].){2})"
    long_row = rf"{any_code}{padding}(?:[{separator}][^{separator}\n]*+){{9}}"
    short_row = rf"(?i:{short})(?:\.0)?{padding}[{separator}]"
    return f"{padding}(?:{long_row}|{short_row})".encode()


def dialect_of(text: str, codes: Iterable[str]) -> Dialect:
    row_start = _row_start(codes)
    first = row_start.search(text)
    if first is None:
        return Dialect(",", None, None, 0)
    sample = text[first.start() : first.start() + _SAMPLE]
    separator = Counter(row_start.findall(sample[:4096]) or first[1]).most_common(1)[0][0]
    edge = '"' if separator == "," else f'["{separator}]'
    commas = re.search(rf"{edge} *-?[0-9][0-9. \u00a0\u202f]*,[0-9]{{1,2}} *{edge}", sample)
    points = re.search(rf'["{separator}] *-?[0-9]+\.[0-9]{{1,2}} *["{separator}]', sample)
    dates = {(int(date[1]), int(date[2])) for date in _SLASH_DATE.finditer(text if "/" in text else "")}
    orders = {left > right for left, right in dates if max(left, right) > 12}
    return Dialect(
        separator,
        decimal_mark="." if points else "," if commas else None,
        day_first=orders.pop() if len(orders) == 1 else None,
        first_row=len(text[: first.start()].encode()),
    )


def split_row(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    try:
        padded_quotes = f'{separator} "' in re.sub(" +", " ", line) or line.startswith(" ")
        cells = next(csv.reader([f"{line}\n"], delimiter=separator, skipinitialspace=padded_quotes))
    except csv.Error as error:
        raise DataError(Reason.BAD_FIELD, f"the row is not valid CSV ({error})") from None
    if cells[-1].endswith("\n"):
        raise DataError(
            Reason.BAD_FIELD, "a quoted cell does not end on its line; remove the line break in it"
        )
    return cells


def bare(cell: str) -> str:
    """Without padding, and without the ="..." by which some exports keep a cell as text."""
    cell = cell.strip(_PADDING)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def code_of(cell: str) -> str:
    """A row's code, which may be written as the number of its two letters: 17230 is CN."""
    text = bare(cell.translate(_HALF_WIDTH)).upper()
    found = re.fullmatch(r"([0-9]{5})(?:\.0)?", text)
    if found and int(found[1]) <= 0xFFFF:
        letters = int(found[1]).to_bytes(2)
        return letters.decode() if letters.isalpha() and letters.isupper() else text
    return text


def is_title(cells: list[str]) -> bool:
    """Whether a row above the first record is a title or a heading, and not a damaged record."""
    numbers = sum(bool(re.fullmatch(r"[0-9.,]+", bare(cell))) for cell in cells)
    return len(code_of(cells[0])) != 2 and numbers < 2


def without_cut_quote(text: str, separator: str, types: Mapping[str, MessageType]) -> str:
    """A last quote that is cut in its turnover would pass for one from before September 2024."""
    before, line_end, last = text.rpartition("\n")
    start = last.partition(separator)[0]
    cells = last.count(separator)
    kind = types.get(code_of(start))
    if not kind or kind.specified_as not in stockwise.BEFORE_SEPTEMBER_2024 or cells != fewest_cells(kind):
        return text
    other = re.search(f"^{re.escape(start)}.*", before, re.MULTILINE)
    return before + line_end if other and other[0].count(separator) > cells else text


def layout_of(kind: MessageType) -> Layout:
    """A row has one layout, since it has no length that would tell versions apart."""
    return kind.layout_for(0)


def fewest_cells(kind: MessageType) -> int:
    """Of the layout's own cells. Once a setting has moved any, a short row is no older version."""
    layout = layout_of(kind)
    oldest = None if any(layout.gaps[:-1]) else stockwise.BEFORE_SEPTEMBER_2024.get(kind.specified_as)
    return len((oldest or layout).widths)


def fit_row(
    code: str, kind: MessageType, cells: list[str], dialect: Dialect, *, decode_longer: bool, source: str
) -> list[bytes]:
    """The cells after the code, one for each of the layout's, in NSE's spelling."""
    layout = layout_of(kind)
    *columns, size = (at + gaps for at, gaps in enumerate(accumulate(layout.gaps)))
    if len(cells) <= columns[fewest_cells(kind) - 1]:
        raise DataError(Reason.TRUNCATED, f"a {code} row has {len(cells)} cells after its code, not {size}")
    used = max((at + 1 for at, cell in enumerate(cells) if bare(cell)), default=0)
    if used > size and "description" in layout.cells:
        # What split it was NSE's unquoted comma: a spreadsheet quotes a cell that holds its own separator.
        start = columns[layout.cell("description")]
        stop = start + used - size + 1
        cells = [*cells[:start], ",".join(cells[start:stop]), *cells[stop:]]
    elif used > size and not decode_longer:
        raise DataError(
            Reason.TOO_LONG,
            f"a {code} row has {used} cells after its code, not {size}; if NSE has added some at the end, "
            f"set skip_after = {{ {last_field(layout)} = {layout.gaps[-1] + used - size} }} under "
            f"[sources.{source}.messages.{code}]; if they are elsewhere, name the field before them instead. "
            f"Or sources.{source}.decode_longer = true decodes the known start of every row",
        )
    padded = [*cells, ""]
    fields = layout.cells.values()
    return [_respell(f, bare(padded[at]), dialect).encode() for f, at in zip(fields, columns, strict=True)]


def _respell(field: Field, text: str, dialect: Dialect) -> str:
    if field.kind is Kind.TEXT:
        return text
    if not text.isascii():
        text = text.translate(_HALF_WIDTH).replace("\u00a0", " ").replace("\u202f", " ").strip(" ")
    if field.width == 1:  # pandas writes a column of digits as 1.0 if any cell is empty
        text = re.sub(r"^([0-9])[.,]0+$", r"\1", text)
    if field.kind is Kind.CODE:
        _check_code(field, text.partition("\0")[0].strip(" "))
    if field.kind in _NUMBER_KINDS:
        return _respell_number(
            field, _SPACED_GROUPS.sub("", text).replace("\u2212", "-"), dialect.decimal_mark
        )
    if field.kind in (Kind.DATE, Kind.DATETIME) and (found := _SLASH_DATE.match(text)):
        if to_iso(text, dialect.date_formats):
            return text
        left = found[1]
        right = found[2]
        year = found[3] if len(found[3]) == 4 else f"20{found[3]}"
        if dialect.day_first is None:
            return f"{left}/{right}/{year}{text[found.end() :]}"
        day, month = (left, right) if dialect.day_first else (right, left)
        return f"{year}-{month}-{day}{text[found.end() :]}"
    return text


def _check_code(field: Field, text: str) -> None:
    """A slip in a symbol or a series would make a new instrument."""
    if not _CODE_TEXT.fullmatch(text):
        fault = "has a character other than letters, digits, & and -"
    elif field.width < len(text) and field.width <= _SHORT_CODE:
        fault = f"has {len(text)} characters, where {field.width} is the most"
    else:
        return
    raise DataError(Reason.BAD_FIELD, f"{field.name} {text[:60]!r} {fault}; correct that cell")


def _respell_number(field: Field, text: str, decimal_mark: str | None) -> str:
    is_whole = field.kind in (Kind.COUNT, Kind.SECONDS)
    if decimal_mark is None and not is_whole and re.fullmatch(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}", text):
        raise DataError(
            Reason.BAD_FIELD,
            f"the comma in {field.name} {text!r} could mark decimals or thousands; save it without grouping",
        )
    if re.search(r",[0-9]{1,2}$", text):  # no group is so short, whatever the other cells do
        decimal_mark = ","
    group = "." if decimal_mark == "," else ","
    if _GROUPED[group].fullmatch(text):
        text = text.replace(group, "")
    return text.replace(",", ".") if decimal_mark == "," else text
