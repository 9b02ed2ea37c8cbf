"""The plain path: a message's cells to a record. The compiled transcoder is held to this."""

import re
import struct
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

from nsebus.base import numbers, times
from nsebus.base.clock import SECOND, to_datetime
from nsebus.base.date_formats import DateFormat, to_iso
from nsebus.base.errors import DataError, Reason
from nsebus.codec.text import decode_text
from nsebus.feeds.fields import NORMAL_MARKET
from nsebus.feeds.layout import BBMM_WORDS, DATE_KINDS, Field, Kind, Layout, Nest, Origin, Slot

Record = dict[str, Any]
PAN_MASK = "**********"
_BAND = re.compile(r"([0-9]+(?:\.[0-9]{0,4})?) *- *([0-9]+(?:\.[0-9]{0,4})?)")


class CellReading(NamedTuple):
    """What a field's value depends on besides its bytes."""

    epoch_pivot: int
    time_offset: int = 0
    keep_pan: bool = False
    date_formats: Sequence[DateFormat] = ()
    sessions: Mapping[str, int] = {}
    """By market type, how often it has reopened."""


@cache
def _cutter(layout: Layout) -> struct.Struct:
    return struct.Struct(
        "".join(f"{gap}x{width}s" for gap, width in zip(layout.gaps, layout.widths, strict=False))
    )


def cut(layout: Layout, data: bytes) -> tuple[bytes, ...]:
    """The cells at the start of `data`, which must be at least as long as the layout."""
    return _cutter(layout).unpack_from(data)


def read_record(layout: Layout, cells: Sequence[bytes], reading: CellReading) -> Record:
    record: Record = {}
    for slot in layout.slots:
        name = slot[0].name
        if isinstance(slot, Nest):
            rows = [{s.field.name: _read_slot(s, cells, reading) for s in row} for row in slot.rows]
            record[name] = rows if slot.group.repeat else rows[0]
        else:
            record[name] = _read_slot(slot, cells, reading)
    return record


def _read_slot(slot: Slot, cells: Sequence[bytes], reading: CellReading) -> Any:
    field = slot.field
    if field.origin is Origin.CONSTANT:
        return field.constant
    if slot.guard is not None and field.null_when and _matches(cells[slot.guard], field.null_when[1]):
        return None
    try:
        return read_cell(field, cells[slot.cell], reading)
    except ValueError as error:
        remedy = "; a new format goes in the source's date_formats" if field.kind in DATE_KINDS else ""
        text = text_of(cells[slot.cell])[:60]
        raise DataError(Reason.BAD_FIELD, f"{field.name} {text!r} {error}{remedy}") from None


def _matches(cell: bytes, start: bytes) -> bool:
    return not any(cell) if start == b"\0" else cell.startswith(start)


def text_of(cell: bytes) -> str:
    """Up to the first NUL, after which stale bytes may follow, and without padding."""
    return decode_text(cell.partition(b"\0")[0]).strip(" ")


def read_cell(field: Field, cell: bytes, reading: CellReading) -> Any:
    """Raises ValueError with the end of a sentence that starts with the field and its text."""
    binary = _BINARY.get(field.kind)
    if binary:
        return binary(cell, reading)
    text = text_of(cell)
    if field.kind is Kind.FLAG:
        return _flag(text.upper(), field.letters)
    if field.kind is Kind.SESSION:
        return reading.sessions.get(text.upper() or NORMAL_MARKET, 0)
    if reading.date_formats and field.kind in DATE_KINDS:
        text = to_iso(text, reading.date_formats) or text
    value = _TEXT[field.kind](text, reading) if text else None
    if value is None and field.required:
        raise ValueError("is blank")
    return value


def _flag(text: str, letters: str) -> bool:
    if text not in ("", *letters):
        raise ValueError(f"is not {' or '.join(letters.strip())}")
    return text == letters[0]


def _band(text: str, end: int) -> Decimal | None:
    found = _BAND.fullmatch(text)
    return numbers.parse_decimal(found[end], numbers.PRICE_DIGITS) if found else None


def _moment(seconds: int, reading: CellReading) -> datetime | None:
    if seconds == 0:
        return None
    return to_datetime((times.to_unix(seconds, reading.epoch_pivot) + reading.time_offset) * SECOND)


def _signed(cell: bytes) -> int:
    return int.from_bytes(cell, "little", signed=True)


def _unsigned(cell: bytes) -> int:
    return _within(int.from_bytes(cell, "little"), 1 << 63)


def _price(units: int) -> Decimal:
    return numbers.to_decimal(_within(units, 10**numbers.PRICE_DIGITS))


def _within(number: int, limit: int) -> int:
    """Only a field that a setting has widened can be too large."""
    if abs(number) >= limit:
        raise ValueError("is too large")
    return number


def _float(cell: bytes) -> float:
    if len(cell) == 8:
        return float(struct.unpack("<d", cell)[0])
    # The shortest decimal with these 32 bits: 59.08, not 59.08000183105469.
    (exact,) = struct.unpack("<f", cell)
    if abs(exact) < 1e38:
        for digits in (6, 7, 8):
            short = float(f"{exact:.{digits}g}")
            if struct.pack("<f", short) == cell:
                return short
    return float(exact)


def _whole_float(cell: bytes) -> int:
    value = _float(cell)
    if not abs(value) < 2**63 or not value.is_integer():
        raise ValueError("is not a whole number")
    return int(value)


def _binary_date(cell: bytes) -> date | None:
    seconds = _signed(cell)
    return date(1980, 1, 1) + timedelta(seconds=_within(seconds, times.MAX_SECONDS)) if seconds > 0 else None


_TEXT: dict[Kind, Callable[[str, CellReading], Any]] = {
    Kind.TEXT: lambda text, _: text,
    Kind.CODE: lambda text, _: text.upper(),
    Kind.PAN: lambda text, reading: text if reading.keep_pan else PAN_MASK,
    Kind.BBMM: lambda text, _: BBMM_WORDS.get(text, text),
    Kind.COUNT: lambda text, _: numbers.parse_count(text),
    Kind.PRICE: lambda text, _: numbers.parse_decimal(text, numbers.PRICE_DIGITS),
    Kind.AMOUNT: lambda text, _: numbers.parse_decimal(text, numbers.AMOUNT_DIGITS),
    Kind.BAND_LOW: lambda text, _: _band(text, 1),
    Kind.BAND_HIGH: lambda text, _: _band(text, 2),
    Kind.DATE: lambda text, _: times.parse_date(text),
    Kind.DATETIME: lambda text, _: times.parse_datetime(text),
    Kind.TIME_IF_GIVEN: lambda text, _: times.parse_datetime(text) if times.has_time(text) else None,
    Kind.SECONDS: lambda text, reading: _moment(numbers.parse_count(text), reading),
}
_BINARY: dict[Kind, Callable[[bytes, CellReading], Any]] = {
    Kind.INT: lambda cell, _: _signed(cell),
    Kind.UNSIGNED: lambda cell, _: _unsigned(cell),
    Kind.HUNDREDTHS: lambda cell, _: _price(_signed(cell) * 100),
    Kind.TEN_THOUSANDTHS: lambda cell, _: _price(_signed(cell)),
    Kind.FLOAT: lambda cell, _: _float(cell),
    Kind.WHOLE_FLOAT: lambda cell, _: _whole_float(cell),
    Kind.BINARY_SECONDS: lambda cell, reading: _moment(int.from_bytes(cell, "little"), reading),
    Kind.BINARY_DATE: lambda cell, _: _binary_date(cell),
}
