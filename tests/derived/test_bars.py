from datetime import date, timedelta
from decimal import Decimal

import pytest

from nsebus.base.clock import to_micros
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.processors.support import DAY, FUTURE, SIMULATED, Tape, at

CANDLE = ("open", "high", "low", "close", "volume")


def spans(derived, interval):
    return [(bar["start"], bar["end"]) for bar in derived.of(f"bars.{interval}")]


def test_the_worked_example_of_the_docs():
    tape = Tape()
    for clock, price, quantity, turnover, high, low, gaps in (
        ("09:08:00", 200, 10, 2000, 200, 200, 0),
        ("09:15:40", 198, 30, 5980, 203, 198, 0),
        ("09:16:10", 150, 30, 5980, 203, 198, 0),
        ("09:17:05", 201, 70, 14000, 203, 198, 1),
        ("15:41:00", 202, 75, 15010, 203, 198, 1),
    ):
        day = {"open_price": 200, "high_price": high, "low_price": low}
        tape.quote(clock, price, quantity, total_turnover=turnover, gaps=gaps, **day)
    derived = tape.contract("fo.eod", close_price=201.5, settlement_price=201.55).derive()
    assert derived.of("bars.1m", "start", *CANDLE, "turnover", "partial") == [
        (at("09:15"), 200, 203, 198, 198, 30, 5980, False),
        (at("09:17"), 201, 201, 201, 201, 40, 8020, True),
        (at("15:29"), 202, 202, 202, 202, 5, 1010, False),
    ]
    assert spans(derived, "60m") == [(at("09:15"), at("10:15")), (at("15:15"), at("15:30"))]
    assert derived.of("bars.1d", *CANDLE, "turnover", "settlement_price", "partial") == [
        (200, 203, 198, Decimal("201.5"), 75, 15010, Decimal("201.55"), False)
    ]
    assert list(derived.last["bars.1d"]) == [f"fo|{FUTURE}|2024-11-11T09:15:00+05:30"]


def test_only_a_rise_in_the_normal_market_counts():
    tape = (
        Tape().quote("09:15:01", 90, 0).quote("09:15:02", 100, 10).quote("09:15:03", 500, 99, market_type="X")
    )
    tape.quote("09:15:04", 70, 5, late=True).quote("09:15:05", None, 11).quote("09:15:06", 101, 12)
    assert tape.derive().of("bars.1m", *CANDLE) == [(100, 101, 100, 101, 12)]


def test_no_trade_gives_no_bar():
    tape = Tape().quote("10:00", 90, 0).interest("10:00", 5).contract("fo.eod", close_price=90)
    assert not [topic for topic in tape.derive().last if topic.startswith("bars")]


def test_a_quote_stamped_earlier_joins_the_newest_bar():
    derived = Tape().quote("09:17:01", 100, 1).quote("09:15:30", 101, 3).derive()
    assert derived.of("bars.1m", "start", "volume") == [(at("09:17"), 3)]


def test_a_first_quote_after_a_gap_is_partial():
    assert Tape().quote("11:00", 100, 900, gaps=1).derive().of("bars.5m", "partial", "volume") == [
        (True, 900)
    ]


@pytest.mark.parametrize(
    ("then", "closed"),
    [
        (lambda tape: tape, (False, False)),
        (lambda tape: tape.quote("09:15:59", 1, 0, instrument="OTHER"), (False, False)),
        (lambda tape: tape.quote("09:16:00", 1, 0, instrument="OTHER"), (True, False)),
        (lambda tape: tape.quote("09:16:00", 1, 0, source="second"), (False, False)),
        (lambda tape: tape.quote("09:16:00", 1, 0, trade_date=DAY + timedelta(1)), (True, True)),
        (lambda tape: tape.status("CLOSED"), (True, True)),
        (lambda tape: tape.status("CLOSED", "X"), (False, False)),
        (lambda tape: tape.status("CLOSED").status("OPEN"), (False, False)),
        (lambda tape: tape.status("CLOSED").status("OPEN", late=True, sequence=1), (True, True)),
        (lambda tape: tape.add("fo.end-of-feed"), (True, True)),
        (lambda tape: tape.contract("fo.eod"), (True, True)),
    ],
)
@pytest.mark.parametrize("seed", [None, 1, 2])
def test_what_closes_a_bar(then, closed, seed):
    derived = then(Tape().quote("09:15:10", 100, 1)).derive(seed)
    assert (*derived.of("bars.1m", "closed"), *derived.of("bars.1d", "closed")) == closed


def test_the_close_reaches_every_partition():
    tape = Tape(partitions=3).quote("09:15:10", 100, 1, partition=2).status("CLOSED")
    assert tape.derive().of("bars.1d", "closed") == [True]


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_open_interest_is_the_last_stamped_before_the_end(seed):
    tape = Tape().quote("09:15:10", 100, 1).interest("09:16:20", 10).interest("09:17:00", 30)
    tape.quote("09:16:59", 100, 2).quote("09:20:00", 100, 3).interest("09:16:40", 20).interest("09:16:30", 15)
    derived = tape.interest("15:30:00", 99).derive(seed)
    assert derived.of("bars.1m", "open_interest") == [None, 20, 30]
    assert derived.of("bars.1d", "open_interest") == [30]


@pytest.mark.parametrize("seed", [None, 1, 2, 3])
def test_an_extended_contract_keeps_its_own_hours(seed):
    tape = Tape().contract("fo.contract", category="2").quote("09:05", 100, 1).status("CLOSED")
    derived = tape.quote("20:30", 100, 2).derive(seed)
    assert spans(derived, "60m") == [(at("09:00"), at("10:00")), (at("20:00"), at("21:00"))]
    assert derived.of("bars.1d", "end", "closed") == [(at("23:55"), False)]


def test_a_special_session_moves_the_bars_and_a_mock_one_feeds_nothing():
    session = {"date": DAY, "open": "18:00", "close": "19:10"}
    tape = Tape(calendar={"sessions": [session]}).quote("19:05", 100, 1)
    assert spans(tape.derive(), "60m") == [(at("19:00"), at("19:10"))]
    mock = Tape(calendar={"sessions": [session | {"mock": True}]})
    assert not mock.contract("fo.contract").quote("19:05", 100, 1).derive().last


def test_the_intervals_are_a_setting():
    tape = Tape(bars={"intervals": ["7m", "2m"]}).quote("09:22:30", 100, 1)
    derived = tape.derive()
    assert sorted(derived.last) == ["bars.2m", "bars.7m", "latest"]
    assert spans(derived, "7m") + spans(derived, "2m") == [
        (at("09:22"), at("09:29")),
        (at("09:21"), at("09:23")),
    ]


def interval(opening, high, low, close):
    return {"interval_open": opening, "interval_high": high, "interval_low": low, "interval_close": close}


def test_a_snapshot_belongs_where_its_interval_starts_and_has_no_shorter_bars():
    tape = Tape(sources={"snapshot": {"file_interval_seconds": 300}})
    for clock, quantity, prices in (("09:20", 5, (10, 12, 9, 11)), ("09:25", 8, (11, 11, 10, 10))):
        fields = {"ts_event": at(clock), "total_quantity": quantity, "last_price": prices[3]}
        tape.add("snapshot.quote", instrument="A-EQ", **fields, **interval(*prices))
    derived = tape.derive()
    assert derived.of("bars.5m", "start", *CANDLE, "turnover", "closed") == [
        (at("09:15"), 10, 12, 9, 11, 5, None, True),
        (at("09:20"), 11, 11, 10, 10, 3, None, True),
    ]
    assert not derived.of("bars.1m")


def test_each_value_of_an_index_counts():
    tape = Tape()
    for clock, value in (("09:16", 100), ("09:17", 100), ("09:18", 97)):
        tape.add("snapshot.index", instrument="NIFTY 50", ts_event=at(clock), value=value)
    derived = tape.derive()
    assert derived.of("bars.1m", "close") == [100, 100, 97]
    assert derived.of("bars.5m", *CANDLE) == [(100, 100, 97, 97, None)]


def test_an_end_of_day_record_that_comes_first_still_settles():
    derived = Tape().contract("fo.eod", close_price=7).quote("10:00", 100, 1).derive()
    assert derived.of("bars.1d", "close", "closed") == [(7, True)]


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_a_day_back_filled_beside_the_live_one_harms_neither(seed):
    tape = Tape()
    for quantity in (1, 2, 3):
        for days_ago in (0, 3, 4):
            tape.quote("10:00", 100, quantity * (1 + days_ago), trade_date=DAY - timedelta(days_ago))
    assert tape.derive(seed).of("bars.1d", "volume") == [15, 12, 3]


@pytest.mark.parametrize("make_day", [snapshot_day, stockwise_day])
def test_a_simulated_pre_open_trade_is_in_the_first_minutes_bar(make_day):
    day = make_day(date(2026, 12, 25), securities=20, minutes=3)
    bars = Tape(**SIMULATED).play(day).derive().of("bars.1m", "instrument", "start", "volume")
    traded = {(name, at): each.volume for name, own in day.traded.items() for at, each in own.bars(1).items()}
    assert {(name, to_micros(start)): volume or 0 for name, start, volume in bars} == traded
