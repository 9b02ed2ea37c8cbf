from datetime import date, timedelta
from decimal import Decimal

import pytest

from tests.processors.support import DAY, FUTURE, Tape, at

KEY = f"fo|{FUTURE}"
seeds = pytest.mark.parametrize("seed", [None, 1, 2])


@seeds
def test_an_instrument_is_its_master_with_its_changes(seed):
    tape = Tape().contract("fo.contract", token=7, low_price_range=90, high_price_range=110)
    tape.contract("fo.contract-change", change="MODIFIED", lot_size=175, tick_size=0.05)
    tape.contract(
        "fo.contract", token=7, low_price_range=95, high_price_range=115, trade_date=DAY + timedelta(1)
    )
    tape.contract("fo.contract", token=1, low_price_range=1, trade_date=DAY - timedelta(5))
    facts = ("token", "lot_size", "tick_size", "low_price_range", "high_price_range", "expiry_date")
    assert tape.derive(seed).of("instruments", *facts) == [
        (7, 175, Decimal("0.05"), 95, 115, date(2024, 11, 28))
    ]


def test_each_product_gives_what_it_knows():
    tape = Tape().add("snapshot.security", instrument="A-EQ", token=3, company_name="A LTD", lot_size=1)
    tape.add("stockwise.security", instrument="A-EQ", token=3, isin="INE000A00000")
    assert tape.derive().of("instruments", "source", "description", "lot_size", "isin") == [
        ("snapshot", "A LTD", 1, None),
        ("stockwise", None, None, "INE000A00000"),
    ]


@pytest.mark.parametrize(
    ("clock", "quantity", "fields", "price"),
    [
        ("10:00:01", 5, {}, 2),
        ("10:00:00", 5, {}, 2),
        ("09:59:59", 5, {}, 1),
        ("10:00:00", 4, {}, 1),
        ("10:00:00", 5, {"late": True, "sequence": 0}, 1),
        ("10:00:01", 5, {"market_type": "X"}, 1),
        ("15:00:00", 9, {"trade_date": DAY - timedelta(1)}, 1),
        ("09:00:00", 0, {"trade_date": DAY + timedelta(1)}, 2),
    ],
)
def test_only_a_newer_normal_quote_is_the_latest(clock, quantity, fields, price):
    tape = Tape().quote("10:00:00", 1, 5).quote(clock, 2, quantity, **fields)
    assert tape.derive().of("latest", "last_price") == [price]


def test_an_index_has_a_latest_value():
    tape = Tape().add(
        "snapshot.index", instrument="NIFTY 50", ts_event=at("10:00"), value=24000, high_value=24100
    )
    assert tape.derive().of("latest", "last_price", "high_price") == [(24000, 24100)]


@seeds
def test_a_deleted_contract_leaves_both_and_may_come_back(seed):
    tape = (
        Tape().contract("fo.contract").quote("10:00", 1, 5).contract("fo.contract-change", change="DELETED")
    )
    derived = tape.quote("10:01", 2, 6).derive(seed)
    assert derived.last["instruments"] == derived.last["latest"] == {KEY: None}
    derived = tape.contract("fo.contract", trade_date=DAY + timedelta(1)).derive(seed)
    assert derived.of("instruments", "instrument") + derived.of("latest", "last_price") == [FUTURE, 2]


@seeds
def test_a_contract_leaves_after_its_expiry_though_its_partition_hears_nothing(seed):
    tape = Tape(partitions=2).contract("fo.contract").quote("10:00", 1, 5)
    later = {"instrument": "LATER", "expiry_date": date(2024, 12, 26), "partition": 1}
    assert tape.quote("10:00", 1, 5, trade_date=date(2024, 11, 28), **later).derive(seed).last["latest"][KEY]
    derived = tape.quote("10:00", 1, 5, trade_date=date(2024, 11, 29), **later).derive(seed)
    assert (derived.last["instruments"][KEY], derived.last["latest"][KEY]) == (None, None)
    assert derived.of("latest", "instrument") == ["LATER"]
    assert len(derived.of("bars.1d")) == 3


def test_a_master_gives_no_tombstone_for_an_instrument_that_was_never_quoted():
    assert Tape().contract("fo.contract", token=7).derive().last["latest"] == {}
