from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.avro.schema import layout_schema
from nsebus.base.times import epoch_pivot
from nsebus.codec.cells import CellReading, read_record
from nsebus.codec.encoding import encode_cells
from nsebus.feeds import corporate_v1, corporate_v2, fo, snapshot, stockwise
from nsebus.feeds.catalogue import LAYOUTS
from nsebus.feeds.files import folder_name, parse_name
from nsebus.feeds.layout import Kind
from tests.support.strategies import cells_of

EVERY_LAYOUT = [
    *fo.MESSAGES.values(),
    fo.CONTRACT,
    *corporate_v1.MESSAGES.values(),
    *corporate_v2.MESSAGES.values(),
    *snapshot.records("C").values(),
    *map(snapshot.open_first, snapshot.records("G").values()),
    snapshot.in_ten_thousandths(snapshot.INDEX),
    snapshot.EOD,
    *stockwise.MESSAGES.values(),
    *stockwise.BEFORE_SEPTEMBER_2024.values(),
]


def test_sizes_are_those_of_the_specifications():
    assert {fo.letters(code): layout.size for code, layout in fo.MESSAGES.items()} == {
        **{"FT": 83, "FO": 1, "FC": 1, "FI": 61, "FN": 193, "FP": 185, "FB": 6},
        **{"FA": 112, "FM": 112, "FD": 112, "FS": 167, "FZ": 12, "FE": 0},
        **{"PO": 1, "PC": 1, "PN": 193},
    }
    assert fo.CONTRACT.size == 138
    assert {code: layout.size for code, layout in corporate_v1.MESSAGES.items()} == {
        **{
            1004: 2137,
            1005: 4653,
            1006: 133,
            1007: 362,
            1008: 493,
            1009: 493,
            1010: 491,
            1011: 355,
            1012: 498,
        },
        **{1013: 562, 1014: 0, 1016: 616, 1017: 340, 1018: 340, 1019: 340, 1020: 348, 1021: 340},
    }
    assert [layout.size + 11 for layout in corporate_v2.MESSAGES.values()] == [
        *(2248, 4664, 144, 465, 627, 646, 646, 646, 355, 957, 355, 11)
    ]
    assert sorted(snapshot.records("C")) == [
        *((3, 78), (3, 80), (3, 96), (5, 78), (5, 80), (5, 96), (6, 247)),
        *((7, 117), (7, 119), (7, 121), (7, 122), (7, 123), (8, 50), (8, 52), (9, 86)),
    ]
    assert snapshot.EOD.size == 99


def test_every_code_and_vintage_of_a_topic_has_one_schema():
    for layout in EVERY_LAYOUT:
        assert layout_schema(layout) == layout_schema(LAYOUTS[layout.topic])


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@settings(max_examples=5)
@given(data=st.data())
def test_the_encoder_is_the_inverse_of_the_plain_path(layout, data):
    reading = CellReading(epoch_pivot(date(2024, 11, 11)), keep_pan=True)
    given_cells = [b""] * (len(layout.cells) - len(layout.widths))
    record = read_record(layout, data.draw(cells_of(layout, False)) + given_cells, reading)
    assert read_record(layout, encode_cells(layout, record) + given_cells, reading) == record


def test_every_field_says_what_it_is():
    for layout in EVERY_LAYOUT:
        assert all(field.doc for field in layout.cells.values() if field.kind is not Kind.FILLER)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("CM01/DATA/November112024/10.MKT.GZ", ("snapshot", "mkt", 10, date(2024, 11, 11))),
        ("2.ca2", ("snapshot", "ca2", 2, None)),
        ("SECURITY/may022025/SECURITIES.DAT", ("snapshot", "master", 0, date(2025, 5, 2))),
        ("July082025/CMBHAVCOPY_07072025.TXT", ("snapshot", "bhavcopy", 0, date(2025, 7, 7))),
        ("MY_USER_24052013_153000.csv", ("stockwise", "csv", 153000, date(2013, 5, 24))),
        ("U_24052013_153000.txt", ("stockwise", "csv", 153000, date(2013, 5, 24))),
        ("saved.tsv", ("stockwise", "csv", 0, None)),
        ("February302024/1.ind", ("snapshot", "ind", 1, None)),
        *((name, None) for name in ("1.oi.gz", "security.txt", "1.mkt.gz.part", ".U_24052013_153000.csv")),
    ],
)
def test_file_names(path, expected):
    name = parse_name(path)
    assert (name and name[:4]) == expected


def test_folder_names():
    assert folder_name(date(2025, 3, 4)) == "March042025"
