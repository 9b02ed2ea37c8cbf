from datetime import date
from itertools import permutations

from tests.processors.support import DAY, FUTURE, Tape, at

TOPIC = "latest-open-interest"
THURSDAY, FRIDAY, TUESDAY = date(2024, 11, 7), date(2024, 11, 8), date(2024, 11, 12)


def figures(tape, seed=None):
    return tape.derive(seed).of(TOPIC, "trade_date", "open_interest", "open_interest_change")


def close(tape, day, value):
    return tape.contract("fo.eod", trade_date=day, open_interest=value)


def retract(tape, day):
    return tape.add("retractions", source="fo", trade_date=day, raw_offset=len(tape.records))


def test_the_change_is_against_the_newest_earlier_close_in_any_order_of_loading():
    steps = [
        lambda tape: close(tape, THURSDAY, 500),
        lambda tape: close(tape, FRIDAY, 900),
        lambda tape: tape.interest("10:00:00", 1000),
        lambda tape: tape.interest("09:59:00", 950),
    ]
    for seed, order in enumerate(permutations(steps)):
        tape = Tape()
        for step in order:
            step(tape)
        assert figures(tape, seed) == [(DAY, 1000, 100)]
    assert figures(close(tape, DAY, 1200).interest("15:29:00", 1100)) == [(DAY, 1200, 300)]


def test_what_is_unknown_is_null_and_other_markets_do_not_count():
    tape = Tape().interest("09:15:00", 7).interest("09:16:00", None)
    tape.contract("fo.open-interest", ts_event=at("09:17:00"), open_interest=9, market_type="X")
    assert tape.derive().of(TOPIC, "instrument", "open_interest", "open_interest_change") == [
        (FUTURE, 7, None)
    ]


def test_a_late_fill_of_the_same_second_and_a_wild_stamp_do_not_win():
    tape = Tape().contract("fo.open-interest", ts_event=at("09:15:00", TUESDAY), open_interest=1)
    tape.contract("fo.open-interest", ts_event=at("09:15:00"), open_interest=3, sequence=30)
    tape.contract("fo.open-interest", ts_event=at("09:15:00"), open_interest=2, sequence=20, late=True)
    assert figures(tape) == [(DAY, 3, None)]


def test_a_retraction_brings_back_the_days_before_it():
    tape = close(close(close(Tape(), THURSDAY, 500), FRIDAY, 900), DAY, 1200)
    derived = tape.derive()
    for day, expected in ((DAY, [(900, 400)]), (THURSDAY, [(900, None)]), (FRIDAY, [])):
        retract(tape, day)
        assert derived.run().of(TOPIC, "open_interest", "open_interest_change") == expected
    derived.check_versions()


def test_a_deleted_or_expired_contract_leaves():
    assert figures(Tape().interest("09:15:00", 7).contract("fo.contract-change", change="DELETED")) == []
    later = {
        "instrument": "TCS26DEC24FUT",
        "expiry_date": date(2024, 12, 26),
        "trade_date": date(2024, 11, 29),
    }
    tape = Tape().interest("09:15:00", 7).quote("09:15:00", 100, 1, **later)
    assert figures(tape) == []
