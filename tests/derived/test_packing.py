import json
from collections import Counter

from hypothesis import example, given
from hypothesis import strategies as st

from nsebus.avro._compact import shape_of
from nsebus.derived.derivation import SourceDates
from nsebus.derived.packing import pack, unpack

STATES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
)


@given(STATES)
@example([-(2**63), 2**63 - 1, 10**38, "\x7f", '"', "\\"])
@example({"dates": SourceDates(1, 2), "counts": Counter(a=1), 7: None})
def test_state_comes_back_as_it_would_from_the_standard_librarys_json(state):
    assert unpack(pack(state)) == json.loads(json.dumps(state))


def test_a_compact_row_comes_back_as_a_list():
    assert unpack(pack([shape_of("abc").make([1, None, "é"])])) == [[1, None, "é"]]
