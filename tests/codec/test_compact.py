import json
from collections import namedtuple
from decimal import Decimal
from itertools import groupby
from operator import attrgetter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.avro._compact import WIDEST, CompactReader, extremes, follow, has_any, runs, shape_of
from nsebus.avro.framing import AvroCodec
from nsebus.avro.rows import Planner, RowReader, field_names
from nsebus.base.errors import DataError
from nsebus.derived.packing import pack, unpack
from tests.codec.test_rows import SCHEMA, damaged, records

FLAT = SCHEMA | {"fields": SCHEMA["fields"][:7]}
Row = namedtuple("Row", "a b c")
SHAPE = shape_of(Row._fields)
values = st.none() | st.booleans() | st.integers() | st.text() | st.sampled_from([2**63, -(2**63), "N"])
rows = st.builds(Row, values, values, values)


def outcome(read, value):
    try:
        return repr(tuple(read(value)))
    except DataError as error:
        return str(error)


@settings(max_examples=600)
@given(records, st.sampled_from([FLAT, FLAT, SCHEMA]), st.data())
def test_the_compact_reader_gives_and_refuses_what_the_reference_does(row, schema, data):
    if data.draw(st.booleans()):  # or few records would stay on the compiled path
        row |= {
            "text": row["text"].encode("ascii", "ignore").decode(),
            "turnover": row["price"] or Decimal(0),
        }
    names = data.draw(st.permutations([*field_names(schema), "absent"]))[: data.draw(st.integers(0, 12))]
    whole = AvroCodec(schema, 7).write(row)
    compact, reference = (
        CompactReader(Planner().record(schema, names), shape_of(names)).read,
        RowReader(schema, names).read,
    )
    for value in (whole, damaged(whole, data), whole[: data.draw(st.integers(0, len(whole)))], whole + b"\0"):
        assert outcome(compact, value) == outcome(reference, value)


@given(rows, st.slices(3))
def test_a_compact_row_reads_like_its_named_tuple(row, part):
    compact = SHAPE.make(row)
    assert repr((compact.a, compact.b, compact.c)) == repr(tuple(compact)) == repr(tuple(row))
    assert (compact[part], compact[-1], len(compact), hash(compact)) == (row[part], row[-1], 3, hash(row))
    assert compact == row
    assert compact._replace(b=5) == row._replace(b=5)
    assert shape_of("ca").pick([compact], [2, 0]) == [(row.c, row.a)]
    assert unpack(pack({1: compact, "b": [compact]})) == json.loads(json.dumps({1: row, "b": [row]}))
    assert unpack(pack([compact])) == [list(row)]


def test_what_does_not_fit_a_shape_is_refused():
    row = SHAPE.make((1, 2, 3))
    assert not hasattr(row, "d")
    with pytest.raises(IndexError):
        row[3]
    with pytest.raises(ValueError, match="2 values for 3"):
        SHAPE.make((1, 2))
    with pytest.raises(ValueError, match="lacks a field"):
        shape_of("a").pick([row], [3])
    with pytest.raises(ValueError, match="at most"):
        shape_of(map(str, range(WIDEST + 1)))


@given(
    st.lists(st.builds(Row, st.none() | st.integers(-3, 3), st.sampled_from("xy"), st.booleans())), st.data()
)
def test_a_pass_over_a_field_gives_the_same_for_any_mix_of_rows(plain, data):
    forms = st.sampled_from([lambda row: row, SHAPE.make, lambda row: shape_of("cba").make(row[::-1])])
    mixed = [data.draw(forms)(row) for row in plain]
    for name in Row._fields:
        assert list(map(len, runs(mixed, name))) == [
            len(list(run)) for _, run in groupby(plain, attrgetter(name))
        ]
        assert has_any(mixed, name) == any(map(attrgetter(name), plain))
    within = [row.a for row in plain if row.a in (1, 2)]
    assert extremes(mixed, "a", 1, 3) == ((min(within), max(within)) if within else ())
    numbers = [1, *filter(None, (row.a for row in plain))]
    assert follow(mixed, "a", 1) == (numbers[-1], numbers != sorted(numbers))
