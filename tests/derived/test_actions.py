"""`actions` through the processors' logic, and the adjustment that rests on it."""

from datetime import date, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from nsebus.client import SetupError
from nsebus.client.adjusting import adjusted
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import Tape

TODAY = date(2026, 1, 1)


def march(day):
    return date(2025, 3, 1) + timedelta(day - 1)


def announce(tape, day, ex_day, description, series="EQ"):
    names = {"instrument": f"ACME-{series}", "symbol": "ACME", "series": series}
    dates = {"trade_date": march(day), "ex_date": march(ex_day)}
    return tape.add("stockwise.corporate-action", description=description, **names, **dates)


def tape_of(*notices):
    tape = Tape()
    for notice in notices:
        announce(tape, *notice)
    return tape


SPLIT = "FV SPLT RS 10 TO RS 2"
CASES = {
    "repeated": ([(3, 12, "BONUS 1:1"), (4, 12, "BONUS 1:1"), (5, 12, "Bonus 1: 1")], [(12, 0.5)]),
    "postponed": ([(3, 12, "BONUS 1:1"), (4, 14, "BONUS 1:1")], [(14, 0.5)]),
    "postponed too late": ([(3, 4, "BONUS 1:1"), (6, 14, "BONUS 1:1")], [(14, 0.5)]),
    "brought forward the same day": ([(3, 12, "BONUS 1:1"), (3, 10, "BONUS 1:1")], [(10, 0.5)]),
    "moved and moved back": ([(3, 12, SPLIT), (4, 14, SPLIT), (5, 12, SPLIT)], [(12, 0.2)]),
    "an older day loaded later": ([(4, 14, "BONUS 1:1"), (3, 12, "BONUS 1:1")], [(14, 0.5)]),
    "a corrected ratio": ([(3, 12, "BONUS 1:1"), (4, 12, "BONUS 3:1")], [(12, 0.25)]),
    "a second bonus": ([(3, 12, "BONUS 1:1"), (90, 100, "BONUS 1:1")], [(12, 0.5), (100, 0.5)]),
    "two on one date": ([(3, 12, "BONUS 1:1"), (4, 12, SPLIT)], [(12, 0.5), (12, 0.2)]),
    "apart and together": (
        [(3, 12, SPLIT), (4, 12, "BONUS 1:1/FV SPL 10 TO 2"), (5, 12, "BONUS 1:1")],
        [(12, 0.1)],
    ),
    "the ratio comes later": ([(3, 12, "BONUS"), (4, 12, "BONUS 1:1"), (5, 12, "BONUS")], [(12, 0.5)]),
    "the amount comes later": ([(3, 12, "INTERIM DIVIDEND"), (4, 12, "INTDIV RS 2")], [(12, 1)]),
    "a moved dividend": ([(3, 12, "DIV RS 2"), (4, 13, "DIV RS 2")], [(13, 1)]),
    "two dividends": ([(3, 12, "DIV RS 2"), (20, 30, "DIV RS 2")], [(12, 1), (30, 1)]),
}


@pytest.mark.parametrize(("notices", "expected"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("seed", [None, 1])
def test_one_record_for_each_action(notices, expected, seed):
    found = tape_of(*notices).derive(seed).of("actions", "ex_date", "price_factor")
    assert found == [(march(day), factor) for day, factor in expected]


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_a_retraction_undoes_a_revision(seed):
    tape = tape_of((3, 12, "BONUS 1:1"), (4, 14, "BONUS 1:1"), (4, 20, SPLIT))
    derived = tape.derive(seed)
    tape.retract("stockwise", march(4))
    assert derived.run().of("actions", "ex_date", "kind") == [(march(12), "bonus")]
    tape.retract("stockwise", march(3))
    assert derived.run().of("actions") == []


def bars(*rows, kind=None):
    return pa.table(
        {
            "instrument": [f"ACME-{series}" for series, _ in rows],
            "symbol": ["ACME"] * len(rows),
            "series": [series for series, _ in rows],
            "trade_date": [march(day) for _, day in rows],
            "close": pa.array([100] * len(rows), kind or pa.float64()),
            "volume": [10] * len(rows),
            "turnover": [1000] * len(rows),
        }
    )


def test_each_action_is_applied_once_to_every_series_of_the_share():
    notices = (3, 10, "BONUS 1:1", "BL"), (4, 12, "BONUS 1:1"), (4, 12, "BONUS 1:1", "BE"), (4, 12, SPLIT)
    actions = tape_of(*notices, (90, 400, "BONUS 4:1")).derive().of("actions")
    table = adjusted(bars(("BE", 3), ("EQ", 11), ("EQ", 12), ("N1", 3)), actions, today=TODAY, last=TODAY)
    assert table["close"].to_pylist() == pytest.approx([10, 10, 100, 100])
    assert table["volume"].to_pylist() == [100, 100, 10, 10]
    assert table["turnover"].to_pylist() == [1000] * 4


def test_exact_prices_are_rounded_and_an_action_with_no_factor_is_named():
    actions = tape_of((3, 12, "BONUS 1:2"), (3, 14, "RIGHTS 1:5"), (3, 40, "DEMERGER")).derive().of("actions")
    with pytest.warns(UserWarning) as warned:
        table = adjusted(bars(("EQ", 3), kind=pa.decimal128(18, 4)), actions, today=TODAY, last=march(20))
    assert table["close"].to_pylist() == [Decimal("66.6667")]
    assert [str(each.message).partition(" has")[0] for each in warned] == [
        "'RIGHTS 1:5' of ACME-EQ on 2025-03-14"
    ]
    assert not len(adjusted(table[:0], actions, today=TODAY, last=TODAY))
    with pytest.raises(SetupError, match="no prices"):
        adjusted(table.drop_columns("close"), actions, today=TODAY, last=TODAY)


def test_the_simulators_prices_move_as_its_notices_say():
    days = [stockwise_day(march(day), securities=13, minutes=10) for day in (4, 5)]
    derived = Tape().play(*days).derive()
    actions = [each for each in derived.of("actions") if each["ex_date"] == march(5)]
    assert sorted(each["kind"] for each in actions) == ["bonus", "consolidation", "split"]
    closes = {
        (name, day.day): close
        for name, day, close in derived.of("bars.1d", "instrument", "trade_date", "close")
    }
    for action in actions:
        before, after = (float(closes[action["instrument"], day]) for day in (4, 5))
        assert after == pytest.approx(before * action["price_factor"], rel=0.1)
