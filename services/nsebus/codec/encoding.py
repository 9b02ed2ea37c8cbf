"""A record to the bytes that NSE would send: the inverse of the plain path."""

import struct
from collections.abc import Callable, Iterator, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from nsebus.base.clock import IST
from nsebus.base.numbers import to_units
from nsebus.base.times import month_abbreviation
from nsebus.feeds import fo, snapshot
from nsebus.feeds.catalogue import SPEC_BY_TOPIC
from nsebus.feeds.layout import BBMM_WORDS, Field, Kind, Layout, Nest, Origin, Slot

_BBMM_DIGITS = {word: digit for digit, word in BBMM_WORDS.items()}
_RIGHT_ALIGNED = {Kind.COUNT, Kind.PRICE, Kind.AMOUNT, Kind.SECONDS}


def encode_cells(layout: Layout, record: Mapping[str, Any]) -> list[bytes]:
    """Each cell on the wire, at its width. A field that the record lacks is blank, or zero."""
    cells = [bytes(width) for width in layout.widths]
    padding = SPEC_BY_TOPIC[layout.topic].padding
    for slot, value in _values(layout, record):
        if slot.field.origin is Origin.WIRE and slot.field.width:
            cells[slot.cell] = encode_cell(slot.field, value, padding)
    return cells


def encode(layout: Layout, record: Mapping[str, Any]) -> bytes:
    """The data part of an FO or Corporate message, or a line of the bhavcopy."""
    cells = encode_cells(layout, record)
    text = b""
    if layout.topic == fo.BROADCAST.topic:
        text = (record.get("text") or "").encode()
        cells[layout.cell("text_length")] = b"%0*d" % (layout.cells["text_length"].width, len(text))
    return b"".join(b" " * gap + cell for gap, cell in zip(layout.gaps, (*cells, text), strict=True))


def encode_snapshot(transcode: int, layout: Layout, record: Mapping[str, Any]) -> bytes:
    data = encode(layout, record)
    _, stamp, _ = snapshot.HEADER.unpack_from(data)
    return snapshot.HEADER.pack(transcode, stamp, len(data)) + data[snapshot.HEADER.size :]


def encode_row(code: str, layout: Layout, record: Mapping[str, Any]) -> bytes:
    """A Stock Wise line, without its end."""
    return b",".join((code.encode(), *encode_cells(layout, record)))


def encode_cell(field: Field, value: Any, padding: bytes = b" ") -> bytes:
    binary = _BINARY.get(field.kind)
    if binary:
        return bytes(field.width) if value is None else binary(value, field.width)
    if field.kind is Kind.FLAG:
        return field.letters[not value].encode().ljust(field.width)
    spell = _TEXT.get(field.kind)
    text = b"" if value is None else (spell(value, field.width) if spell else str(value)).encode()
    if len(text) > field.width:
        raise ValueError(f"{field.name} {value!r} does not fit in {field.width} bytes")
    return text.rjust(field.width) if field.kind in _RIGHT_ALIGNED else text.ljust(field.width, padding)


def _values(layout: Layout, record: Mapping[str, Any]) -> Iterator[tuple[Slot, Any]]:
    for slot in layout.slots:
        value = record.get(slot[0].name)
        if isinstance(slot, Nest):
            given = list(value or ()) if slot.group.repeat else [value or {}]
            given += [{}] * (len(slot.rows) - len(given))
            for row, values in zip(slot.rows, given, strict=True):
                yield from ((inner, values.get(inner.field.name)) for inner in row)
        else:
            yield slot, value


def _rupees(value: Decimal, _width: int) -> str:
    exact = f"{value:.4f}"
    return exact[:-2] + exact[-2:].rstrip("0")


def _date(day: date, width: int) -> str:
    return day.isoformat() if width == 10 else f"{day.day:02}-{month_abbreviation(day)}-{day.year:04}"


def _datetime(moment: datetime, width: int) -> str:
    moment = moment.astimezone(IST)
    return f"{moment:%d%m%Y%H%M%S}" if width < 20 else f"{_date(moment, 11)} {moment:%H:%M:%S}"


def _signed(value: int, width: int) -> bytes:
    return value.to_bytes(width, "little", signed=True)


def _float(value: float, width: int) -> bytes:
    return struct.pack("<d" if width == 8 else "<f", value)


_TEXT: dict[Kind, Callable[[Any, int], str]] = {
    Kind.BBMM: lambda word, _: _BBMM_DIGITS[word],
    Kind.COUNT: lambda count, _: str(count),
    Kind.PRICE: _rupees,
    Kind.AMOUNT: _rupees,
    Kind.DATE: _date,
    Kind.DATETIME: _datetime,
    Kind.SECONDS: lambda moment, _: str(int(moment.timestamp())),
}
_BINARY: dict[Kind, Callable[[Any, int], bytes]] = {
    Kind.INT: _signed,
    Kind.UNSIGNED: lambda value, width: value.to_bytes(width, "little"),
    Kind.HUNDREDTHS: lambda value, width: _signed(to_units(value) // 100, width),
    Kind.TEN_THOUSANDTHS: lambda value, width: _signed(to_units(value), width),
    Kind.FLOAT: _float,
    Kind.WHOLE_FLOAT: _float,
    Kind.BINARY_SECONDS: lambda moment, width: int(moment.timestamp()).to_bytes(width, "little"),
    Kind.BINARY_DATE: lambda day, width: _signed((day - date(1980, 1, 1)).days * 86_400, width),
}
