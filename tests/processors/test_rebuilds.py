"""Fills, repairs and retractions, case by case."""

from datetime import date, timedelta
from itertools import pairwise

import pytest

from nsebus.base.clock import to_days
from nsebus.base.errors import UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.bus.raw import Raw, Receipt, new_ingest_origin
from nsebus.codec.frames import BIG_ENDIAN
from nsebus.decoder.offline import OfflineDecoder
from nsebus.processors.rebuilding.queue import PATIENCE_SECONDS, Rebuilds, Scope
from nsebus.processors.stores import KEPT_DAYS
from tests.processors.support import DAY, FUTURE, NOW, Tape, at

seeds = pytest.mark.parametrize("seed", [None, 1, 2])
YESTERDAY = DAY - timedelta(3)
FAR = date(2030, 1, 1)
FILING = {"symbol": "ACME", "as_on_date": date(2024, 9, 30)}


def gap(tape, first, last, state, **fields):
    return tape.add("gap", source="fo", stream="fo", first=first, last=last, state=state, **fields)


def with_a_gap(**settings):
    """Numbers 2 to 4 are missing."""
    tape = gap(Tape(**settings).quote("09:15:10", 100, 10, sequence=1), 2, 4, "OPEN")
    return tape.quote("09:18:10", 104, 50, sequence=5, gaps=1)


def fill(tape, number, **fields):
    tape.quote(f"09:{14 + number}:00", 99 + number, 10 * number, sequence=number, late=True, gaps=1, **fields)
    return gap(tape, number, number, "FILLED")


def bars(derived):
    return derived.of("bars.1m", "volume", "partial")


def feed_later_days(tape, count):
    for days in range(1, count + 1):
        tape.quote("10:00", 1, 1, trade_date=DAY + timedelta(days), instrument="Z", expiry_date=FAR)


@seeds
def test_partial_marks_only_what_follows_a_number_that_is_still_missing(seed):
    tape = with_a_gap()
    derived = tape.derive(seed)
    assert bars(derived) == [(10, False), (40, True)]
    fill(tape, 3)
    assert bars(derived.run()) == [(10, False), (20, True), (20, True)]
    fill(fill(tape, 4), 2).quote("09:19:00", 1, 51, sequence=6, gaps=1)
    assert bars(derived.run()) == [(10, False)] * 3 + [(20, False), (1, False)]
    gap(tape, 7, 7, "OPEN").quote("09:20:00", 1, 53, sequence=8, gaps=2)
    assert bars(derived.run())[-1] == (2, True)
    derived.check_versions()


def test_a_fill_in_another_partition_clears_partial_and_only_changed_bars_go_out():
    tape = with_a_gap(partitions=2)
    derived = tape.derive()
    derived.history.clear()
    for number in (2, 3, 4):
        fill(tape, number, instrument="OTHER", partition=1)
    derived.run()
    assert [key[-14:-9] for topic, key, _ in derived.history if topic == "bars.1m" and FUTURE in key] == [
        "09:18"
    ]
    assert derived.rebuilds == 2  # one a partition


@seeds
def test_a_bar_that_should_not_exist_gets_a_tombstone(seed):
    tape = gap(Tape(), 1, 1, "OPEN").quote("09:30:00", 100, 10, sequence=2, gaps=1)
    derived = tape.derive(seed)
    gap(tape.quote("09:16:00", 100, 10, sequence=1, gaps=1, late=True), 1, 1, "FILLED")
    assert {key[-14:-9]: bool(value) for key, value in derived.run().last["bars.1m"].items()} == {
        "09:16": True,
        "09:30": False,
    }


@seeds
def test_a_late_quote_finds_its_run_when_the_numbering_has_restarted(seed):
    tape = Tape()
    for minute, sequence in ((15, 1), (17, 3), (18, 1), (20, 3)):
        tape.quote(f"09:{minute}", 1, minute, sequence=sequence)
    tape.quote("09:19", 1, 19, sequence=2, late=True).quote("09:16", 1, 16, sequence=2, late=True)
    assert tape.derive(seed).of("bars.1m", "volume") == [15, 1, 1, 1, 1, 1]


@seeds
def test_a_day_is_fed_and_filled_however_many_have_followed_it(seed):
    tape = with_a_gap()
    feed_later_days(tape, KEPT_DAYS + 2)
    derived = tape.derive(seed)
    tape.quote("09:19:00", 1, 51, sequence=6, gaps=1)
    assert bars(derived.run())[:3] == [(10, False), (40, True), (1, False)]
    fill(fill(fill(tape, 2), 3), 4)
    assert bars(derived.run())[:5] == [(10, False)] * 3 + [(20, False), (1, False)]


def test_a_backfill_of_many_days_needs_no_rebuild():
    tape = Tape(partitions=2)
    for days in range(KEPT_DAYS + 3):
        for partition, clock in enumerate(("10:00", "09:30")):
            own = {"instrument": str(partition), "partition": partition, "expiry_date": FAR}
            tape.quote(clock, 1, 1, trade_date=DAY + timedelta(days), **own)
    assert tape.derive().rebuilds == 0


def test_the_state_stays_flat_over_a_year():
    tape, sizes = Tape(), []
    derived = tape.derive()
    for day in range(260):
        for name in range(12 if day < 12 or day >= 248 else 1):
            tape.quote(
                "10:00", day, 1, trade_date=DAY + timedelta(day), instrument=str(name), expiry_date=FAR
            )
        if day in (11, 259):
            shard = derived.run().shards[0]
            sizes.append({name: len(part) for name, part in shard.save().items()})
    assert len(sizes[0]) == len(sizes[1])
    assert sum(sizes[1].values()) - sum(sizes[0].values()) < 100 * 248


@seeds
def test_a_day_whose_input_has_partly_expired_is_not_rebuilt_until_it_is_published_afresh(seed):
    tape = with_a_gap()
    derived = tape.derive(seed)
    shard = derived.shards[0]
    shard.save()
    shard.expired["fo.quote"] = 1
    fill(tape, 2)
    assert bars(derived.run()) == [(10, False), (40, True)]
    assert shard.said.unmended == [("fo", to_days(DAY))]
    tape.add("retractions", source="fo", raw_offset=99)
    tape.quote("09:15:10", 100, 10, raw_offset=100).quote("09:16:00", 101, 20, raw_offset=100)
    tape.add("repairs", source="fo", raw_offset=100)
    assert (bars(derived.run()), shard.said.unmended) == ([(10, False), (10, False)], [])


def test_a_day_is_not_rebuilt_after_some_of_its_input_was_skipped():
    tape = Tape()
    derived = tape.derive()
    shard = derived.shards[0]
    tape.records += with_a_gap().records
    shard.shard.seek("fo.quote", 1, is_new_topic=False, is_loss=True)
    fill(tape, 2)
    derived.run()
    assert shard.said.unmended == [("fo", to_days(DAY))]


@pytest.mark.parametrize(
    ("session", "starts", "latest"),
    [
        ({"open": "9:15", "close": "16:00"}, [at("15:45")], 1),
        ({"open": "9:15", "close": "16:00", "mock": True}, [], 0),
    ],
)
def test_a_repair_rebuilds_with_todays_settings(session, starts, latest):
    tape = Tape().quote("15:45", 100, 1)
    derived = tape.derive()
    derived.shards[0].save()
    tape.settings = parse_settings({"partitions": 1, "calendar": {"sessions": [session | {"date": DAY}]}})
    derived.shards[0].crash()
    assert derived.run().of("bars.1m", "start") == [at("15:29")]
    tape.add("repairs", source="fo")
    assert (derived.run().of("bars.1m", "start"), len(derived.of("latest"))) == (starts, latest)


@seeds
def test_a_retraction_takes_current_values_back_to_the_remaining_records(seed):
    tape = Tape(partitions=2).contract("fo.contract", token=1, trade_date=YESTERDAY)
    tape.quote("10:00", 5, 1, trade_date=YESTERDAY).quote("10:00", 7, 1, source="other")
    before = tape.derive().comparable()
    wrong, later = {"instrument": "WRONG", "expiry_date": FAR, "partition": 1}, date(2024, 12, 2)
    tape.contract("fo.contract", token=2).quote("10:00", 6, 1).quote("10:00", 6, 1, trade_date=later, **wrong)
    derived = tape.derive(seed)
    assert derived.of("latest", "last_price") == [6, 7]  # the later date has expired the contract
    tape.retract(day=later).retract()
    assert derived.run().comparable() == before
    tape.quote("10:00", 8, 1)
    assert derived.run().of("latest", "last_price") == [8, 7]
    derived.check_versions()


def test_a_retraction_keeps_current_values_whose_records_have_expired():
    tape = Tape().quote("10:00", 5, 1, trade_date=YESTERDAY, instrument="OLD").quote("10:00", 6, 1)
    derived = tape.derive()
    derived.shards[0].save()
    derived.shards[0].expired["fo.quote"] = 1
    tape.retract()
    assert derived.run().of("latest", "instrument") == derived.of("bars.1d", "instrument") == ["OLD"]


@seeds
def test_a_retraction_brings_back_another_sources_filing_and_result(seed):
    def file(tape, figure, symbol="ACME", **fields):
        tape.add("corporate.v2.summary", category="6", shares=figure, **FILING | {"symbol": symbol}, **fields)
        return tape.add("corporate.result", result_id=figure, symbol=symbol, net_profit=figure, **fields)

    tape = file(Tape(), 1, source="other", trade_date=YESTERDAY)
    before = tape.derive().comparable()
    derived = file(file(tape, 2), 3, "WRONG").derive(seed)
    assert derived.of("results", "net_profit") == derived.of("shareholding", "promoter_shares") == [2, 3]
    tape.retract("corporate")
    assert derived.run().comparable() == before


def test_a_segment_joins_its_result_however_many_days_later_it_is_recovered():
    tape = Tape().add("corporate.result", result_id=1, symbol="ACME")
    for days in range(1, 12):
        tape.add("corporate.result", result_id=1, symbol="OTHER", trade_date=DAY + timedelta(days))
    derived = tape.derive()
    tape.add("corporate.segment", result_id=1, late=True)
    assert len(derived.run().of("results", "segments")[0]) == 1


def test_live_bars_flow_during_a_rebuild_and_a_kill_does_not_lose_it():
    tape = with_a_gap()
    derived = tape.derive()
    shard = derived.shards[0]
    shard.is_rebuild_held = True
    fill(fill(fill(tape, 2), 3), 4)
    for quantity in (51, 52, 53):
        tape.quote("09:19:00", 1, quantity, sequence=quantity, gaps=1)
        derived.step(shard)
        assert (bars(derived)[-2:], len(shard.said.rebuilds)) == ([(40, True), (quantity - 50, False)], 1)
    shard.save()
    shard.crash()
    shard.is_rebuild_held = False
    assert bars(derived.run()) == [(10, False)] * 3 + [(20, False), (3, False)]


def test_requests_wait_for_quiet_but_not_for_ever():
    rebuilds = Rebuilds()
    scope = Scope(True, "fo", 1)
    for second in range(PATIENCE_SECONDS + 1):
        rebuilds.commit = second
        rebuilds.ask(scope)
        assert rebuilds.take(second) == (scope if second == PATIENCE_SECONDS else None)
    assert rebuilds.pending() == [(scope, 0)]


def seconds_of_rebuilds(derived, count):
    """The times at which the next rebuilds run."""
    shard = derived.shards[0]
    times = {shard.rebuilds: shard.now}
    while len(times) <= count:
        derived.step(shard)
        times.setdefault(shard.rebuilds, shard.now)
    return list(times.values())[1:]


def test_a_day_that_keeps_being_filled_rests_for_longer_after_a_slow_rebuild():
    tape = fill(with_a_gap(), 2)
    derived = tape.derive()
    shard = derived.shards[0]
    shard.is_rebuild_held = True
    fill(tape, 3)
    derived.run(steps=30)
    shard.is_rebuild_held = False
    fill(tape, 4)
    slow, following = seconds_of_rebuilds(derived, 2)
    assert following - slow > 60


def test_a_rebuild_that_fails_waits_twice_as_long_each_time_and_then_succeeds():
    tape = with_a_gap()
    derived = tape.derive()
    derived.shards[0].rebuild_failure = UnavailableError("Kafka stopped delivering")
    fill(fill(fill(tape, 2), 3), 4)
    pauses = [later - earlier for earlier, later in pairwise(seconds_of_rebuilds(derived, 9))]
    assert [pause - 1 for pause in pauses[1:]] == [2, 4, 8, 16, 32, 60, 60]  # a step passes in noticing
    derived.shards[0].rebuild_failure = None
    assert bars(derived.run()) == [(10, False)] * 3 + [(20, False)]


@pytest.mark.parametrize("steps", range(12))
def test_a_second_retraction_at_any_point_of_the_first_leaves_the_day_before_both(steps):
    tape = Tape()
    for days in range(3):
        own = {"trade_date": DAY + timedelta(days), "expiry_date": FAR}
        tape.quote("10:00", 100 + days, 1, **own).quote("10:00", 1, 1, instrument=f"ONLY{days}", **own)
    derived = tape.derive()
    tape.retract(day=DAY + timedelta(2))
    derived.run(steps)
    tape.retract(day=DAY + timedelta(1))
    assert derived.run().of("latest", "instrument", "last_price") == [("ONLY0", 1), (FUTURE, 100)]


def test_only_a_live_receivers_heartbeats_are_published():
    beat = BIG_ENDIAN.pack_batch([b"FH\0\x0b\0\0\0\0\0\0\r"])
    for origin, count in (("desk-1", 1), (new_ingest_origin(), 0)):
        core = OfflineDecoder(Tape().settings, "fo").core
        core.decode(Raw(Receipt("fo", DAY, NOW, origin), beat, 0))
        assert [topic for topic, *_ in core.outlet.outputs] == ["nse.heartbeat"] * count
