import json
import zlib
from collections import Counter

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nsebus.derived.derivation import SourceDates
from nsebus.derived.packing import pack

TEXT = st.text() | st.text(st.characters(max_codepoint=127))
STATES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(TEXT | st.integers(), inner),
)


@given(STATES)
@example([-(2**63), 2**63 - 1, 2**63, -(2**63) - 1, 0, -1, "\x7f", '"', "\\", "\ud800"])
@example({"dates": SourceDates(1, 2), "counts": Counter(a=1)})
@example([list(range(100_000)), "x" * 300_000])
@example(json.loads("[" * 100 + "]" * 100))
def test_state_is_spelt_as_the_standard_library_spells_it(state):
    assert zlib.decompress(pack(state)) == json.dumps(state, separators=(",", ":")).encode()


def test_what_json_cannot_hold_is_refused():
    with pytest.raises(TypeError, match="set"):
        pack({"instruments": [{"TCS"}]})
