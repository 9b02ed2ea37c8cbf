from functools import partial

from hypothesis import given, settings
from hypothesis import strategies as st

from nsebus.base.clock import DAY, midnight
from nsebus.base.settings import Settings
from nsebus.derived.latest import Latest, _is_newer
from nsebus.derived.rows import NORMAL, Quote

TODAY = 20_000
BLANK = Quote(*[None] * len(Quote._fields))._replace(source="fo", ts_recv=midnight(TODAY + 1))
small = st.integers(1, 3)
quotes = st.builds(
    BLANK._replace,
    trade_date=st.sampled_from([TODAY, TODAY, TODAY - 1]),
    instrument=st.sampled_from("ab"),
    sequence=st.none() | small,
    raw_offset=small,
    late=st.booleans(),
    market_type=st.sampled_from(["N", "N", None, "O"]),
    ts_event=st.sampled_from([None, midnight(TODAY) + 1, midnight(TODAY) + 2, midnight(TODAY) + DAY]),
    total_quantity=st.none() | small,
)


@settings(max_examples=500)
@given(st.lists(quotes, min_size=2, max_size=8))
def test_the_compiled_shortcut_keeps_the_quotes_that_the_rule_does(sent):
    compiled, plain = Latest(Settings()), Latest(Settings())
    for quote in sent:
        compiled.apply("fo.quote", [quote])
        if quote.market_type in NORMAL:
            plain.keep("quote", "fo", [quote], partial(_is_newer, midnight(quote.trade_date) + DAY))
        assert sorted(compiled.drain()) == sorted(plain.drain())
