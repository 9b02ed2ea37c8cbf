from datetime import timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.processors.support import DAY, Tape, at

INTRADAY = ("1m", "5m", "15m", "60m")
clocks = st.one_of(st.integers(-300, 900), st.integers(22_300, 23_000)).map(
    lambda seconds: (at("09:15") + timedelta(seconds=seconds)).time().isoformat()
)
prices = st.integers(1, 500)
common = {"instrument": st.sampled_from("AB"), "trade_date": st.sampled_from([DAY, DAY - timedelta(3)])}
quotes = st.fixed_dictionaries(
    {"clock": clocks, "price": prices, "quantity": st.integers(0, 40), "gaps": st.integers(0, 2), **common},
    optional={"open_price": prices, "high_price": prices, "low_price": prices, "late": st.booleans()},
)
others = st.one_of(
    st.tuples(st.just("fo.contract"), st.fixed_dictionaries({"category": st.sampled_from("12"), **common})),
    st.tuples(st.just("fo.eod"), st.fixed_dictionaries({"close_price": prices, **common})),
    st.tuples(
        st.just("fo.contract-change"),
        st.fixed_dictionaries(
            {"change": st.sampled_from(["ADDED", "DELETED"]), "lot_size": prices, **common}
        ),
    ),
    st.tuples(
        st.just("fo.open-interest"),
        st.fixed_dictionaries({"ts_event": clocks.map(at), "open_interest": st.integers(1, 3), **common}),
    ),
    st.tuples(
        st.just("fo.market-status"), st.fixed_dictionaries({"status": st.sampled_from(["OPEN", "CLOSED"])})
    ),
)


def tape_of(events):
    tape = Tape()
    for event in events:
        tape.quote(**event) if isinstance(event, dict) else tape.contract(event[0], **event[1])
    return tape


@settings(max_examples=60)
@given(st.lists(quotes, min_size=5, max_size=30))
def test_bars_sum_to_the_day_and_to_each_other(events):
    derived = tape_of(events).derive()
    bars = {interval: derived.of(f"bars.{interval}") for interval in INTRADAY}
    for instrument, day in {(event["instrument"], event["trade_date"]) for event in events}:
        traded = max(e["quantity"] for e in events if (e["instrument"], e["trade_date"]) == (instrument, day))
        own = {
            interval: [bar for bar in every if (bar["instrument"], bar["trade_date"]) == (instrument, day)]
            for interval, every in bars.items()
        }
        for longer in own.values():
            assert sum(bar["volume"] for bar in longer) == traded
            for bar in longer:
                parts = [part for part in own["1m"] if bar["start"] <= part["start"] < bar["end"]]
                assert at("09:15", day) <= bar["start"] < bar["end"] <= at("15:30", day)
                assert (bar["open"], bar["close"]) == (parts[0]["open"], parts[-1]["close"])
                assert bar["high"] == max(part["high"] for part in parts) >= max(bar["open"], bar["close"])
                assert bar["low"] == min(part["low"] for part in parts) <= min(bar["open"], bar["close"])
                assert bar["partial"] == any(part["partial"] for part in parts)


@settings(max_examples=60)
@given(st.lists(st.one_of(quotes, others), min_size=5, max_size=40), st.integers())
def test_the_last_records_depend_on_neither_delivery_nor_crashes(events, seed):
    tape = tape_of(events)
    troubled = tape.derive(seed)
    assert troubled.comparable() == tape.derive().comparable()
    troubled.check_versions()


@settings(max_examples=60)
@given(st.lists(st.tuples(clocks, st.one_of(st.none(), st.integers(1, 99))), min_size=5, max_size=30))
def test_open_interest_is_the_last_stamped_before_the_end_in_any_order(events):
    tape, interests = Tape(), []
    for number, (clock, trades) in enumerate(events, 1):
        if trades and trades % 2:
            tape.quote(clock, 100, number)
        else:
            tape.interest(clock, number)
            interests.append((at(clock), number))
    derived = tape.derive()
    for interval in (*INTRADAY, "1d"):
        for end, value in derived.of(f"bars.{interval}", "end", "open_interest"):
            assert value == max((each for each in interests if each[0] < end), default=(0, None))[1]
