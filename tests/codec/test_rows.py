import decimal
import io
from collections import namedtuple
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import product
from typing import NamedTuple

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.avro import _rows
from nsebus.avro.framing import AvroCodec, PlainReader, frame
from nsebus.avro.rows import RowReader, RowWriter, field_names
from nsebus.avro.schema import AMOUNT, DATE, PRICE, TIME, array, column, nested, record
from nsebus.base.clock import DAY, to_days, to_micros
from nsebus.base.errors import DataError, SetupError
from nsebus.base.numbers import to_decimal, to_units
from nsebus.bus.catalogue import declared_schemas

LEG = nested("Leg", [column("strike", PRICE, "", nullable=True), column("expiry", DATE, "")])
SCHEMA = record(
    "every-type",
    "",
    [
        column("text", "string", ""),
        column("count", "long", "", nullable=True),
        column("price", PRICE, "", nullable=True),
        column("turnover", AMOUNT, ""),
        column("day", DATE, ""),
        column("at", TIME, "", nullable=True),
        column("flag", "boolean", ""),
        column("ratio", "double", ""),
        column("data", "bytes", ""),
        column("leg", LEG, ""),
        column("legs", array("Leg"), ""),
    ],
)
NAMES = field_names(SCHEMA)
FASTAVRO = AvroCodec(SCHEMA, 7)


def decimals(digits):
    edges = [
        sign * (2 ** (8 * n - 1) + step) for n in range(1, 16) for step in (-1, 0, 1) for sign in (1, -1)
    ]
    fitting = st.sampled_from([edge for edge in edges if abs(edge) < 10**digits])
    return (st.integers(1 - 10**digits, 10**digits - 1) | fitting).map(to_decimal)


legs = st.fixed_dictionaries({"strike": st.none() | decimals(18), "expiry": st.dates()})
records = st.fixed_dictionaries(
    {
        "text": st.text(),
        "count": st.none() | st.integers(-(2**63), 2**63 - 1),
        "price": st.none() | decimals(18),
        "turnover": decimals(38),
        "day": st.dates(),
        "at": st.none() | st.datetimes(max_value=datetime(9999, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
        "flag": st.booleans(),
        "ratio": st.floats(allow_nan=False),
        "data": st.binary(max_size=600),
        "leg": legs,
        "legs": st.lists(legs, max_size=3),
    }
)


def native(value):
    if isinstance(value, dict):
        return {name: native(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [native(inner) for inner in value]
    convert = {Decimal: to_units, datetime: to_micros, date: to_days}.get(type(value))
    return convert(value) if convert else value


def without_logical_types(schema):
    if isinstance(schema, dict):
        return {key: without_logical_types(inner) for key, inner in schema.items() if key != "logicalType"}
    return [without_logical_types(inner) for inner in schema] if isinstance(schema, list) else schema


@given(records, st.permutations([*NAMES, "absent"]), st.integers(0, len(NAMES) + 1))
def test_any_choice_of_fields_reads_as_fastavro_reads_it(row, order, how_many):
    names, value = order[:how_many], FASTAVRO.write(row)
    expected = [FASTAVRO.read(value).get(name) for name in names]
    assert RowReader(SCHEMA, names, native=False).read(value) == tuple(expected)
    assert RowReader(SCHEMA, names).read(value) == tuple(native(expected))


@given(st.lists(records, min_size=1, max_size=3), st.data())
def test_a_reader_carries_nothing_over_from_one_record_to_the_next(pool, data):
    exact, raw = RowReader(SCHEMA, NAMES, native=False), RowReader(SCHEMA, NAMES)
    mixtures = st.fixed_dictionaries({name: st.sampled_from([row[name] for row in pool]) for name in NAMES})
    for row in data.draw(st.lists(mixtures, min_size=2, max_size=6)):
        value = FASTAVRO.write(row)
        expected = tuple(FASTAVRO.read(value).values())
        assert exact.read(value) == expected
        assert raw.read(value) == tuple(map(native, expected))


def test_a_refused_value_is_refused_again_and_spoils_no_other():
    reader = RowReader(record("r", "", [column("day", DATE, "")]), ["day"], native=False)
    for _ in range(2):
        assert reader.read(frame(7) + b"\x02") == (date(1970, 1, 2),)
        for _ in range(2):
            with pytest.raises(DataError):
                reader.read(frame(7) + b"\xfe\xff\xff\x7f")


@given(records)
def test_a_row_is_written_as_fastavro_writes_it(row):
    assert RowWriter(SCHEMA, 7).write(tuple(native(row[name]) for name in NAMES)) == FASTAVRO.write(row)


def damaged(value, data, least=1):
    value = bytearray(value)
    for _ in range(data.draw(st.integers(least, 3))):
        at = data.draw(st.integers(5, len(value)))
        value[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    return bytes(value)


@settings(max_examples=100)
@given(records, st.lists(st.sampled_from([*NAMES, "ratios", "kind", "pair"]), unique=True))
def test_the_plain_reader_gives_what_the_compiled_one_does(row, names):
    rare = [
        column("ratios", {"type": "map", "values": "float"}, ""),
        column("kind", {"type": "enum", "name": "Kind", "symbols": ["A", "B"]}, ""),
        column("pair", {"type": "fixed", "name": "Pair", "size": 2}, ""),
    ]
    schema = SCHEMA | {"fields": SCHEMA["fields"] + rare}
    whole = AvroCodec(schema, 7).write(row | {"ratios": {"a": 0.1}, "kind": "B", "pair": b"ab"})
    classes = {"Leg": namedtuple("Leg", "expiry absent")}

    for chosen, is_native in product((names, field_names(schema)), (True, False)):
        plain = PlainReader(schema, chosen, is_native, classes=classes)
        assert repr(plain.read(whole)) == repr(
            RowReader(schema, chosen, is_native, classes=classes).read(whole)
        )


@settings(max_examples=400)
@given(records, st.data())
def test_damaged_bytes_are_refused_or_read_as_fastavro_reads_them(row, data):
    value = damaged(FASTAVRO.write(row), data)
    bare = without_logical_types(SCHEMA)
    for schema, is_native in ((SCHEMA, True), (SCHEMA, False), (bare, True)):
        try:
            ours = RowReader(schema, NAMES, is_native).read(value)
        except DataError:
            continue
        stream = io.BytesIO(value[5:])
        theirs = fastavro.schemaless_reader(stream, bare)
        assert not stream.read()
        if schema is bare:
            assert repr(ours) == repr(tuple(theirs.values()))  # repr, since NaN differs from itself
        else:
            assert native(ours[3]) == int.from_bytes(theirs["turnover"], signed=True)
            assert native(ours[4]) == theirs["day"]


@given(records, st.sampled_from([NAMES, ("text",), ()]))
@settings(max_examples=20)
def test_a_record_that_is_cut_off_or_too_long_is_refused_even_where_it_is_skipped(row, names):
    value = FASTAVRO.write(row)
    wrongs = [*(value[:size] for size in range(len(value))), value + b"\0", b"\1" + value[1:]]
    for reader, wrong in product((RowReader(SCHEMA, names), PlainReader(SCHEMA, names, True)), wrongs):
        with pytest.raises(DataError):
            reader.read(wrong)


@pytest.mark.parametrize(
    ("avro_type", "body"),
    [
        ("long", b"\xff" * 10 + b"\x01"),
        ("string", b"\x01"),
        ("string", b"\x02\xff"),
        (["null", "long"], b"\x04\x00"),
        (["null", "long"], b"\x01\x00"),
        (array("null"), b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"),
        (array("long"), b"\xff" * 9 + b"\x01"),
        (DATE, b"\xfe\xff\xff\xff\xff\x7f"),
        (TIME, b"\xfe" + b"\xff" * 8 + b"\x01"),
        (AMOUNT, b"\x40" + b"\x7f" * 32),
    ],
)
def test_impossible_values_are_refused(avro_type, body):
    with pytest.raises(DataError):
        RowReader(record("one", "", [column("x", avro_type, "")]), ["x"], native=False).read(frame(1) + body)


def test_types_that_only_a_newer_schema_could_have_are_read_and_skipped():
    newer = record(
        "newer",
        "",
        [
            column("side", {"type": "enum", "name": "Side", "symbols": ["BUY", "SELL"]}, ""),
            column("tags", {"type": "map", "values": ["null", "float", "string"]}, ""),
            column("digest", {"type": "fixed", "name": "Digest", "size": 2}, ""),
            column("last", "int", ""),
        ],
    )
    row = {"side": "SELL", "tags": {"a": 1.5, "b": "x", "c": None}, "digest": b"ab", "last": -3}
    value = AvroCodec(newer, 1).write(row)
    assert RowReader(newer, list(row)).read(value) == tuple(row.values())
    assert RowReader(newer, ["last"]).read(value) == (-3,)


def test_an_array_in_sized_blocks_is_read():
    schema = record("one", "", [column("x", array("long"), "")])
    assert RowReader(schema, ["x"]).read(frame(1) + b"\x03\x04\x02\x04\x02\x06\x00") == ([1, 2, 3],)


def test_named_tuples_are_built_and_prices_ignore_the_decimal_context():
    class Leg(NamedTuple):
        strike: Decimal
        added_later: None

    class Row(NamedTuple):
        legs: list[Leg]

    value = RowWriter(SCHEMA, 1).write(("", 1, 1, 1, 1, DAY, True, 0.0, b"", (1, 1), [(-240_005_000, 1)]))
    reader = RowReader(SCHEMA, Row._fields, native=False, row_class=Row, classes={"Leg": Leg})
    with decimal.localcontext(prec=2):
        leg = reader.read(value).legs[0]
    assert (str(leg.strike), leg.added_later) == ("-24000.5000", None)


@pytest.mark.parametrize(
    ("avro_type", "value"),
    [
        (PRICE, 10**18),
        (PRICE, -(10**18)),
        (PRICE, 2**70),
        (AMOUNT, -(10**38)),
        (PRICE, 1.5),
        ("long", 2**63),
        ("long", 1.5),
        (DATE, 2**31),
        ("string", None),
        ("string", 1),
    ],
)
def test_a_value_that_does_not_fit_is_never_written(avro_type, value):
    with pytest.raises((TypeError, OverflowError)):
        RowWriter(record("one", "", [column("x", avro_type, "")]), 1).write((value,))


def test_a_row_of_the_wrong_length_is_never_written():
    with pytest.raises(ValueError, match="1 values for 11 fields"):
        RowWriter(SCHEMA, 1).write(("text",))


def test_a_schema_that_holds_itself_is_refused():
    with pytest.raises(SetupError, match="holds itself"):
        RowReader(record("chain", "", [column("next", "Chain", "", nullable=True)]), ["next"])


@pytest.mark.parametrize("name", declared_schemas())
def test_every_topic_can_be_read_and_written(name):
    schema = declared_schemas()[name]
    zeros = frame(1) + bytes(4000)
    stream = io.BytesIO(zeros[5:])
    expected = fastavro.schemaless_reader(stream, schema)
    row = RowReader(schema, field_names(schema)).read(zeros[: 5 + stream.tell()])
    assert AvroCodec(schema, 1).read(RowWriter(schema, 1).write(row)) == expected


def test_short_texts_that_share_a_place_in_the_cache_are_told_apart():
    schema = record("texts", "", [column("text", "string", "")])
    write, read = RowWriter(schema, 1).write, RowReader(schema, ["text"]).read
    texts = ["".join(letters) for letters in product("ABab0é\0", repeat=4)] * 2
    assert [read(write([text])) for text in texts] == [(text,) for text in texts]


def test_a_plan_that_would_leave_a_hole_in_a_row_is_refused():
    fields = [_rows.Step(_rows.Op.LONG), _rows.Step(_rows.Op.LONG)]
    for slots in ([0, 0], [0, 2]):
        with pytest.raises(ValueError, match="slot of its own"):
            _rows.Step(_rows.Op.RECORD, fields, names=["a", "b"], slots=slots)
