"""`actions` through the processors' logic, and the adjustment that rests on it."""

from datetime import date, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest

from nsebus.base.settings import parse_settings
from nsebus.client import SetupError
from nsebus.client.adjusting import Evidence, adjusted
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
BOTH = "BONUS 1:1/FV SPL 10 TO 2"
CASES = {
    "repeated": ([(3, 12, "BONUS 1:1"), (4, 12, "BONUS 1:1"), (5, 12, "Bonus 1: 1")], [(12, 0.5)]),
    "postponed": ([(3, 12, "BONUS 1:1"), (4, 14, "BONUS 1:1")], [(14, 0.5)]),
    "postponed too late": ([(3, 4, "BONUS 1:1"), (6, 14, "BONUS 1:1")], [(14, 0.5)]),
    "brought forward the same day": ([(3, 12, "BONUS 1:1"), (3, 10, "BONUS 1:1")], [(10, 0.5)]),
    "moved and moved back": ([(3, 12, SPLIT), (4, 14, SPLIT), (5, 12, SPLIT)], [(12, 0.2)]),
    "an older day loaded later": ([(4, 14, "BONUS 1:1"), (3, 12, "BONUS 1:1")], [(14, 0.5)]),
    "a corrected ratio": ([(3, 12, "BONUS 1:1"), (4, 12, "BONUS 3:1")], [(12, 0.25)]),
    "corrected on a day that has both": (
        [(3, 12, "BONUS 1:1"), (4, 12, "BONUS 3:1"), (4, 12, "BONUS 1:1")],
        [(12, 0.25)],
    ),
    "the old ratio is still repeated": (
        [(3, 12, "BONUS 1:1"), (4, 12, "BONUS 3:1"), (5, 12, "BONUS 1:1")],
        [(12, 0.25)],
    ),
    "the old date is still repeated": (
        [(3, 12, SPLIT), (4, 12, SPLIT), (4, 14, SPLIT), (5, 12, SPLIT)],
        [(14, 0.2)],
    ),
    "half is corrected": ([(3, 12, BOTH), (4, 12, "BONUS 3:1"), (5, 12, BOTH)], [(12, 0.2), (12, 0.25)]),
    "half is postponed": ([(3, 12, BOTH), (4, 14, "BONUS 1:1")], [(12, 0.2), (14, 0.5)]),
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


def adjust(table, *notices, closes=(), given=(), last=TODAY, **evidence):
    day_bars = [
        {"symbol": "ACME", "series": "EQ", "trade_date": march(day), "close": close} for day, close in closes
    ]
    rows = [{"symbol": "acme", "ex_date": march(day), "price_factor": factor} for day, factor in given]
    known = Evidence(
        tape_of(*notices).derive().of("actions"),
        lambda _: day_bars,
        parse_settings({"actions": rows}).actions,
        **evidence,
    )
    return adjusted(table, known, today=TODAY, last=last)


def test_each_action_is_applied_once_to_every_series_of_the_share():
    notices = (3, 10, "BONUS 1:1", "BL"), (4, 12, "BONUS 1:1"), (4, 12, "BONUS 1:1", "BE"), (4, 12, SPLIT)
    table, _ = adjust(bars(("BE", 3), ("EQ", 11), ("EQ", 12), ("N1", 3)), *notices, (90, 400, "BONUS 4:1"))
    assert table["close"].to_pylist() == pytest.approx([10, 10, 100, 100])
    assert table["volume"].to_pylist() == [100, 100, 10, 10]
    assert table["turnover"].to_pylist() == [1000] * 4


def test_a_stocks_contracts_are_adjusted_with_it():
    future = bars((None, 3)).append_column("instrument_type", [["FUTSTK"]])
    table, _ = adjust(future.append_column("open_interest", [[7]]), (3, 12, "BONUS 1:1"))
    assert table.select(["close", "open_interest"]).to_pylist() == [{"close": 50, "open_interest": 14}]


LATE = (3, 4, "BONUS 1:1"), (25, 26, "BONUS 1:1")
OUTCOMES = {
    "half corrected in another series": ([(3, 5, BOTH), (4, 5, "BONUS 3:1", "BE")], [], [], 5),
    "postponed for weeks": (LATE, [(3, 100), (4, 102), (25, 104), (26, 53)], [], 50),
    "postponed between two closes": (LATE, [(3, 100), (26, 53)], [], 50),
    "two real ones": (LATE, [(3, 100), (4, 51), (26, 25)], [], 25),
    "called off": ([(3, 4, SPLIT)], [(3, 100), (4, 91)], [], 100),
    "a consolidation called off": ([(3, 4, "CONSOLIDATN RS 2 TO RS 10")], [(3, 100), (7, 110)], [], 100),
    "one of two called off": ([(3, 4, SPLIT), (3, 4, "BONUS 1:1")], [(3, 100), (4, 21)], [], 20),
    "too small to tell": ([(3, 4, "BONUS 1:4")], [(3, 100), (4, 100)], [], 80),
    "no later close yet": ([(3, 4, SPLIT)], [(3, 100)], [], 20),
    "the operator cancels": ([(3, 4, SPLIT)], [(3, 100), (4, 20)], [(4, 1)], 100),
    "the operator outranks the closes": ([(3, 4, "RIGHTS 1:1")], [(3, 100), (4, 100)], [(4, 0.5)], 50),
}


@pytest.mark.parametrize(("notices", "closes", "given", "expected"), OUTCOMES.values(), ids=OUTCOMES)
def test_only_what_took_place_is_applied(notices, closes, given, expected):
    table, lacking = adjust(bars(("EQ", 3)), *notices, closes=closes, given=given)
    assert (table["close"].to_pylist(), lacking) == (pytest.approx([expected]), [])


def test_exact_prices_are_rounded_and_an_action_with_no_factor_is_named():
    notices = (3, 12, "BONUS 1:2"), (3, 14, "RIGHTS 1:5"), (3, 40, "DEMERGER")
    table, lacking = adjust(bars(("EQ", 3), kind=pa.decimal128(18, 4)), *notices, last=march(20))
    assert table["close"].to_pylist() == [Decimal("66.6667")]
    assert [each.partition(" gives")[0] for each in lacking] == ["'RIGHTS 1:5' of ACME on 2025-03-14"]
    assert not adjust(bars(("EQ", 14), ("N1", 3)), *notices, last=march(20))[1]
    assert not len(adjust(table[:0], *notices)[0])
    with pytest.raises(SetupError, match="no prices"):
        adjust(table.drop_columns("close"))


def test_with_no_stockwise_only_a_share_that_the_settings_name_is_adjusted():
    assert "ACME" in adjust(bars(("EQ", 3)), has_stockwise=False)[1][0]
    assert not adjust(bars(("EQ", 3)), given=[(1, 1)], has_stockwise=False)[1]


@pytest.mark.parametrize("given", [[(4, 0)], [(4, float("inf"))], [(4, 0.5), (4, 0.2)]])
def test_an_impossible_or_repeated_factor_is_refused(given):
    with pytest.raises(SetupError, match="actions"):
        adjust(bars(("EQ", 3)), given=given)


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
