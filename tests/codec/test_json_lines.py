from datetime import UTC, datetime
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.avro.framing import AvroCodec
from nsebus.avro.rows import Planner, RowReader, field_names
from nsebus.base.errors import DataError
from nsebus.codec._json_lines import JsonReader
from nsebus.codec.json_lines import encode
from tests.codec.test_rows import SCHEMA, damaged, decimals, records

FLAT = SCHEMA | {"fields": SCHEMA["fields"][:8]}
usual = st.fixed_dictionaries(
    {
        "text": st.text("ABC xyz019&-/|", max_size=200),
        "turnover": decimals(18),
        "at": st.datetimes(datetime(1970, 1, 1), datetime(9999, 1, 1), timezones=st.just(UTC)),  # noqa: DTZ001
    }
)


def compiled(schema, value):
    return JsonReader(Planner(native=False).record(schema, field_names(schema)), b'"topic":"t"').read(value)


def plain(schema, value):
    fields = RowReader(schema, field_names(schema), False, row_class=dict).read(value)
    return encode({"topic": "t", **fields}).decode()


@settings(max_examples=400)
@given(records, usual)
def test_a_usual_record_is_spelt_as_on_the_plain_path(row, changes):
    value = AvroCodec(FLAT, 7).write(row | changes)
    assert compiled(FLAT, value) == plain(FLAT, value)


@settings(max_examples=400)
@given(records, usual | st.just({}), st.sampled_from([FLAT, SCHEMA]), st.data())
def test_any_other_is_spelt_alike_or_left_to_the_plain_path(row, changes, schema, data):
    whole = AvroCodec(schema, 7).write(row | changes)
    for value in (whole, damaged(whole, data), whole[:-1], whole + b"\0"):
        try:
            text = compiled(schema, value)
        except DataError:
            with pytest.raises(DataError):
                plain(schema, value)
        else:
            assert text is None or text == plain(schema, value)


@pytest.mark.parametrize("length", [3900, 4096, 100_000])
def test_a_long_text_does_not_overrun(length):
    row = {"text": "x" * length, "turnover": Decimal(0), "day": 0, "flag": True, "ratio": 1e-7}
    value = AvroCodec(FLAT, 7).write(row)
    assert compiled(FLAT, value) in (None, plain(FLAT, value))
