"""Hypothesis strategies for any layout's bytes, valid and damaged."""

import string
from datetime import UTC, date, datetime

from hypothesis import strategies as st

from nsebus.base.numbers import to_decimal
from nsebus.codec.encoding import encode_cell
from nsebus.feeds.layout import BBMM_WORDS, Kind, Origin

_DATES = st.dates(date(1981, 1, 1), date(2037, 12, 31))
_MOMENTS = st.integers(1_100_000_000, 2_000_000_000).map(lambda s: datetime.fromtimestamp(s, UTC))
_WORDS = ["FUTIDX", "OPTSTK", "NSETEST", "1NSETEST", "M&M", "CE", "804.5-983.2", "1-2", "AA-", "5-"]
_AWKWARD = [
    *(
        b"",
        b"0",
        b"-0",
        b"+1",
        b"-",
        b".",
        b"1.",
        b".5",
        b"-.5",
        b"1e5",
        b"1 1",
        b"- 1",
        b"0.00001",
        b"1.50000",
    ),
    *(b"\0x", b" \0", b"1\0009", b"\xe9", b"\xc3\xa9", b"\t1", b"y", b"futidx", b" FUT", b"9" * 40, b"-128"),
    *(
        b"29-FEB-2023",
        b"29-feb-2024",
        b"31-04-2024",
        b"0000-00-00",
        b"1900-02-29",
        b"1-1-2024",
        b"1 - 2",
        b"-0.0128",
    ),
    *(
        b"11-NOV-2024 24:00:00",
        b"11-11-2024 10:00:00",
        b"11-NOV-1899 10:00:00",
        b'"1"',
        b"1,5",
        b"1-2-3",
        b"1.-2.",
    ),
]


def _signed(bits):
    return st.integers(-(1 << bits - 1), (1 << bits - 1) - 1)


def value_of(field):
    width = field.width
    text = st.text(string.ascii_uppercase + string.digits + "&-", min_size=1, max_size=min(width, 30))
    words = [word for word in _WORDS if len(word) <= width and not (field.kind is Kind.CODE and "." in word)]
    paise = st.integers(-(10 ** max(width - 4, 2)) // 10 + 1, 10 ** max(width - 3, 2) - 1)
    values = {
        Kind.FLAG: st.booleans(),
        Kind.BBMM: st.sampled_from([*BBMM_WORDS.values()]),
        Kind.COUNT: st.integers(0, 10**width - 1),
        Kind.PRICE: paise.map(lambda n: to_decimal(n * 100)),
        Kind.AMOUNT: paise.map(lambda n: to_decimal(n * 100)),
        Kind.DATE: _DATES,
        Kind.BINARY_DATE: _DATES,
        Kind.DATETIME: _MOMENTS,
        Kind.SECONDS: _MOMENTS.filter(lambda moment: moment.year >= 2020),
        Kind.BINARY_SECONDS: _MOMENTS.filter(lambda moment: moment.year >= 2020),
        Kind.INT: _signed(8 * width),
        Kind.UNSIGNED: st.integers(0, 3) | st.integers(0, (1 << 8 * width) - 1),
        Kind.HUNDREDTHS: _signed(32).map(lambda n: to_decimal(n * 100)),
        Kind.FLOAT: st.integers(-99_999, 99_999).map(lambda n: n / 100),
        Kind.WHOLE_FLOAT: st.integers(0, 2**53),
        Kind.FILLER: st.none(),
    }
    return values.get(field.kind, text | st.sampled_from(words) if words else text)


def _cell(field):
    if field.origin is not Origin.WIRE:
        return st.binary(min_size=field.width, max_size=field.width)
    return value_of(field).map(lambda value: encode_cell(field, value))


_CELLS = {}


@st.composite
def cells_of(draw, layout, damaged):
    if layout not in _CELLS:
        _CELLS[layout] = st.tuples(*(_cell(field) for field in layout.cells.values() if field.width))
    cells = list(draw(_CELLS[layout]))
    for _ in range(draw(st.integers(0, 2)) if damaged and cells else 0):
        at = draw(st.integers(0, len(cells) - 1))
        width = len(cells[at])
        junk = draw(st.sampled_from(_AWKWARD) | st.binary(max_size=width))[:width]
        cells[at] = draw(st.sampled_from([junk.rjust(width), junk.ljust(width), junk.ljust(width, b"\0")]))
    return cells
