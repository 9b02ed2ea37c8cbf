import struct
from datetime import date, datetime
from decimal import Decimal

import pytest
from aiokafka.partitioner import murmur2
from hypothesis import given
from hypothesis import strategies as st

from nsebus.base.clock import IST
from nsebus.base.naming import partition_of
from nsebus.base.times import epoch_pivot
from nsebus.codec.cells import CellReading, read_cell
from nsebus.codec.json_lines import to_json
from nsebus.feeds.layout import Field, Kind

NOON = datetime(2024, 11, 11, 12, tzinfo=IST)


def read(kind, cell, **reading):
    return read_cell(
        Field("x", kind, len(cell), "", letters="YN"), cell, CellReading(epoch_pivot(NOON.date()), **reading)
    )


@pytest.mark.parametrize(
    ("kind", "cell", "value"),
    [
        (Kind.TEXT, b" M&M \0stale", "M&M"),
        (Kind.TEXT, b"\x93a\x94", "\u201ca\u201d"),
        (Kind.TEXT, "\u20b9".encode(), "\u20b9"),
        (Kind.TEXT, b"\x81", "\ufffd"),
        (Kind.TEXT, b"   ", None),
        (Kind.CODE, b"NA", "NA"),
        (Kind.PAN, b"ZZZZZ0000Z", "**********"),
        (Kind.FLAG, b" ", False),
        (Kind.BBMM, b"7", "7"),
        (Kind.PRICE, b"-000012.50", Decimal("-12.5")),
        (Kind.PRICE, b"  +.0025", Decimal("0.0025")),
        (Kind.PRICE, b"0", 0),
        (Kind.AMOUNT, b"9" * 25, Decimal("9" * 25)),
        (Kind.COUNT, b"004294967297", 2**32 + 1),
        (Kind.COUNT, b"12.00", 12),
        *((Kind.DATE, text, date(2024, 2, 29)) for text in (b"29-feb-2024", b"29-02-2024", b"2024-02-29")),
        *(
            (Kind.DATE, text, date(2024, 2, 29))
            for text in (b"29-Feb-24", b"2/29/2024", b"February 29, 2024")
        ),
        (Kind.DATE, b"0", None),
        (Kind.DATETIME, b"11112024120000", NOON),
        (Kind.DATETIME, b"11-NOV-2024 12:00:00 PM", NOON),
        (Kind.DATETIME, b"00000000000000", None),
        (Kind.SECONDS, b"1731306600", NOON),
        (Kind.SECONDS, b"1415793600", NOON),
        (Kind.FLOAT, struct.pack("<f", 59.08), 59.08),
        (Kind.HUNDREDTHS, struct.pack("<i", -33), Decimal("-0.33")),
    ],
)
def test_values(kind, cell, value):
    assert read(kind, cell) == value


@pytest.mark.parametrize(
    ("kind", "cell", "complaint"),
    [
        *((Kind.PRICE, text, "not a number") for text in (b"1x", b"NaN", b"1_0", b".", "\u0967".encode())),
        (Kind.PRICE, b"0.00001", "decimal places"),
        (Kind.AMOUNT, b"5.6E+21", "spreadsheet"),
        (Kind.COUNT, b"1.5", "whole"),
        (Kind.COUNT, b"9" * 19, "too large"),
        (Kind.DATE, b"29-FEB-2023", "calendar"),
        (Kind.DATE, b"01/02/2024", "day or the month"),
        (Kind.SECONDS, b"-5", "count of seconds"),
        (Kind.FLAG, b"X", "not Y or N"),
    ],
)
def test_bad_values(kind, cell, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(kind, cell)


def test_a_constant_offset_is_corrected():
    assert read(Kind.SECONDS, b"1731326400", time_offset=-19_800) == NOON


@given(st.text(), st.integers(1, 64))
def test_partitions_are_those_of_another_client(instrument, partitions):
    assert partition_of(instrument, partitions) == (murmur2(instrument.encode()) & 0x7FFFFFFF) % partitions


def test_json_is_exact_and_valid():
    record = {"a": Decimal("1E-4"), "b": NOON, "c": [float("nan")], "d": b"\xff"}
    assert to_json(record) == '{"a":"0.0001","b":"2024-11-11T12:00:00+05:30","c":[null],"d":"/w=="}'
