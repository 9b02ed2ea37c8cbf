"""Sessions, the checks of stamps and prices, and the source's clock."""

from datetime import date, timedelta

import pytest

from nsebus.client.records.common import Gap
from nsebus.diagnostics.reconcile.rules import open_gaps
from tests.processors.support import DAY, Tape, at
from tests.support.feeds import file

CANDLE = ("open", "high", "low", "close", "volume")
FEEDS = ("fo", "snapshot", "stockwise")
YESTERDAY, WILD = DAY - timedelta(1), date(2035, 2, 3)
SPLIT = [{"date": DAY, "open": a, "close": b} for a, b in (("9:15", "10:00"), ("11:30", "12:30"))]


def minutes(derived, interval="1m"):
    return " ".join(key[-14:-9] for key, value in sorted(derived.last[f"bars.{interval}"].items()) if value)


def trades(*clocks, tape=None, **fields):
    tape = tape or Tape()
    for clock in clocks:
        tape.quote(clock, 100, len(tape.records) + 1, **fields)
    return tape


def trade(tape, feed, clock, price, quantity, stamped=DAY, **fields):
    stamp = at(clock, stamped) + timedelta(minutes=feed == "snapshot")  # stamped at its interval's end
    if feed == "stockwise":
        fields["sequence"] = None
    fields |= {"ts_event": stamp, "last_price": price, "total_quantity": quantity}
    return tape.add(f"{feed}.quote", **{"instrument": "A", "market_type": "N"} | fields)


def test_fo_closes_later_since_august_2026():
    for day, expected in ((date(2026, 7, 31), "15:29"), (date(2026, 8, 3), "15:29 15:31 15:39")):
        assert minutes(trades("15:29:10", "15:31", "15:39:50", "15:50", trade_date=day).derive()) == expected


def test_each_session_has_its_own_bars_and_takes_the_trades_around_it():
    tape = trades("09:59", "10:20", "11:23", "12:29", "12:40", tape=Tape(calendar={"sessions": SPLIT}))
    derived = tape.derive()
    assert (minutes(derived), derived.of("bars.1m", "volume")) == ("09:59 11:30 12:29", [2, 1, 2])
    assert derived.of("bars.60m", "start", "end") == [(at("09:15"), at("10:00")), (at("11:30"), at("12:30"))]
    assert derived.of("bars.1d", "start", "end") == [(at("09:15"), at("12:30"))]
    assert not derived.set_aside()


def test_a_trade_long_after_the_close_gets_its_own_minute_and_shows_the_calendar_wrong():
    derived = trades("16:00:00", "16:00:01", "18:59:05").interest("18:30", 7).derive()
    assert minutes(derived) == "15:29 16:00 18:59"
    assert minutes(derived, "60m") == "15:15 15:30 18:15"
    assert derived.of("bars.1d", "end", "volume", "open_interest") == [(at("19:00"), 3, 7)]
    assert derived.set_aside() == {"outside hours": 2}


def test_after_a_reopening_no_trade_joins_the_last_bar():
    assert minutes(trades("15:29", "15:45", session=1).derive()) == "15:29 15:45"


@pytest.mark.parametrize("seed", [None, 1])
def test_a_reopening_that_fills_a_gap_moves_the_trades_after_it(seed):
    tape = Tape().status("CLOSED", sequence=1).quote("15:45", 100, 1, sequence=3, session=0)
    derived = tape.derive(seed)
    assert minutes(derived) == "15:29"
    tape.status("OPEN", sequence=2, late=True)
    assert minutes(derived.run()) == "15:45"


@pytest.mark.parametrize("feed", FEEDS)
def test_a_quote_stamped_on_an_earlier_date_does_not_count(feed):
    tape = trade(trade(Tape(), feed, "15:20", 90, 5000, YESTERDAY), feed, "09:15:05", 105, 10)
    derived = tape.derive()
    assert derived.of("bars.1m", *CANDLE) == [(105, 105, 105, 105, 10)]
    assert derived.of("latest", "last_price") == [105]
    assert derived.set_aside() == {"earlier date": 1}


@pytest.mark.parametrize("feed", FEEDS)
def test_one_stamped_on_a_later_date_counts_at_the_last_good_time_and_moves_no_clock(feed):
    tape = trade(trade(Tape(), feed, "09:15:05", 100, 10), feed, "12:00", 101, 20, WILD)
    derived = trade(tape, feed, "09:17:05", 102, 30).derive()
    assert (minutes(derived), derived.of("bars.1m", "volume")) == ("09:15 09:17", [20, 10])
    assert (derived.of("bars.5m", "closed"), derived.of("latest", "last_price")) == ([False], [102])
    assert derived.set_aside() == {"later date": 1}


@pytest.mark.parametrize("feed", FEEDS)
@pytest.mark.parametrize("price", [0, -1])
def test_a_zero_is_no_price_and_its_volume_is_kept(feed, price):
    tape = Tape()
    for quantity, (clock, shown) in enumerate(
        (("09:15:05", 100), ("09:15:15", price), ("09:16:05", price), ("09:16:15", 102)), 1
    ):
        trade(tape, feed, clock, shown, quantity, low_price=0)
    derived = tape.derive()
    assert derived.of("bars.1m", *CANDLE) == [(100, 100, 100, 100, 2), (102, 102, 102, 102, 2)]
    assert derived.of("bars.1d", "low") == [100]
    assert derived.set_aside() == {"no price": 2}


@pytest.mark.parametrize("feed", FEEDS)
def test_a_pre_open_quantity_is_no_trade(feed):
    tape = trade(trade(Tape(), feed, "09:03", 120, 9000, pre_open=True), feed, "09:15:50", 104, 5000)
    assert tape.derive().of("bars.1m", *CANDLE) == [(104, 104, 104, 104, 5000)]


def test_an_index_counts_neither_before_the_open_nor_while_it_only_repeats_its_close():
    tape = Tape()
    for clock, value in (("08:51", 229), ("09:15", 229), ("09:16", 219), ("17:00", 219)):
        tape.add("snapshot.index", instrument="NIFTY 50", ts_event=at(clock), value=value)
    derived = tape.derive()
    assert derived.of("bars.1m", *CANDLE) == [(219, 219, 219, 219, None)]
    assert derived.set_aside() == {"pre-open": 2}


def test_the_files_folder_gives_the_interval_unless_a_setting_does():
    for sources, expected in (({}, ""), ({"snapshot": {"file_interval_seconds": 60}}, "09:19")):
        tape = trade(Tape(sources=sources), "snapshot", "09:19", 100, 1, file_interval=300)
        assert minutes(tape.derive()) == expected


@pytest.mark.parametrize("feed", FEEDS)
def test_an_end_of_day_record_with_a_volume_makes_a_day_bar(feed):
    day = {"open_price": 10, "high_price": 12, "low_price": 9, "close_price": 11, "market_type": "N"}
    tape = Tape().add(f"{feed}.eod", instrument="A", symbol="A", total_quantity=50, total_turnover=520, **day)
    derived = tape.add(f"{feed}.eod", instrument="IDLE", total_quantity=0, **day).derive()
    expected = [("A", 10, 12, 9, 11, 50, 520, True)]
    assert derived.of("bars.1d", "symbol", *CANDLE, "turnover", "closed") == expected
    assert not derived.of("bars.1m")
    trade(tape, feed, "09:20", 10, 5, symbol="A")  # and the quotes stop early
    assert derived.run().of("bars.1d", "symbol", *CANDLE, "turnover", "closed") == expected


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_first_bars_are_partial_until_some_partition_has_the_start_of_the_day(seed):
    tape = trade(trade(Tape(partitions=2), "stockwise", "11:00", 100, 90), "stockwise", "11:01", 101, 91)
    derived = tape.derive(seed)
    assert derived.of("bars.1m", "partial") + derived.of("bars.1d", "partial") == [True, False, False]
    trade(tape, "stockwise", "09:20:00", 5, 1, instrument="B", partition=1)
    assert not any(derived.run().of("bars.1m", "partial"))


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_another_partitions_time_closes_an_idle_instruments_bar(seed):
    tape = Tape(partitions=2).quote("09:15:10", 100, 1).quote("09:16", 1, 0, instrument="B", partition=1)
    derived = tape.derive(seed)
    assert derived.of("bars.1m", "closed") + derived.of("bars.5m", "closed") == [True, False]


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(
    ("received", "closed"), [(at("09:15:59"), False), (at("09:16"), True), (at("09:16", WILD), False)]
)
def test_a_heartbeat_closes_a_bar_if_it_came_on_the_trade_date(received, closed, seed):
    tape = Tape().quote("09:15:10", 100, 1).add("heartbeat", source="fo", ts_recv=received)
    assert tape.derive(seed).of("bars.1m", "closed") == [closed]


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize("far", [WILD, DAY + timedelta(365)])
def test_a_date_far_ahead_expires_nothing(far, seed):
    tape = Tape(partitions=2).contract("fo.contract").quote("10:00", 1, 5)
    derived = tape.quote("10:00", 1, 5, trade_date=far, instrument="B", partition=1).derive(seed)
    assert len(derived.of("instruments")) == len(derived.of("latest")) == 1
    assert derived.of("bars.1d", "closed") == [False, False]


def test_a_quote_received_before_its_date_does_not_stay_the_latest():
    tape = Tape().quote("10:00", 1, 5).quote("10:00", 2, 5, trade_date=WILD).quote("10:01", 3, 6)
    assert tape.derive().of("latest", "last_price") == [3]


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_a_whole_master_is_the_whole_list_once_every_partition_has_its_share(seed):
    def listed(tape, name, **fields):
        return tape.add("snapshot.security", instrument=name, master_rows=2, **fields)

    tape = listed(Tape(partitions=2), "OLD", trade_date=YESTERDAY, raw_offset=1)
    listed(tape, "KEPT", trade_date=YESTERDAY, raw_offset=1, partition=1)
    trade(tape, "snapshot", "10:00", 1, 1, instrument="OLD", trade_date=YESTERDAY)
    derived = listed(tape, "NEW", raw_offset=9, partition=1).derive(seed)
    assert derived.of("instruments", "instrument") == ["KEPT", "NEW", "OLD"]
    listed(tape, "KEPT", raw_offset=9, partition=1)
    assert (derived.run().of("instruments", "instrument"), derived.of("latest")) == (["KEPT", "NEW"], [])
    tape.add("retractions", source="snapshot", raw_offset=10)
    assert derived.run().of("instruments", "instrument") == ["KEPT", "OLD"]


@pytest.mark.parametrize("feed", FEEDS)
@pytest.mark.parametrize("seed", [None, 1])
def test_a_stamp_that_is_too_late_marks_the_bar_that_it_changes(feed, seed):
    tape = Tape()
    for quantity, clock in enumerate(("09:15:00", "09:18:00", "09:17:00", "09:19:00"), 1):
        trade(tape, feed, clock, 100, quantity)
    derived = tape.derive(seed)
    assert derived.of("bars.1m", "volume", "partial") == [(1, False), (2, True), (1, False)]
    assert derived.of("bars.5m", "partial") == [True]


SNAPSHOTS = {
    "five minutes": ({1: "09:20", 2: "09:25"}, "", "09:15 09:20"),
    "one minute, with files missing": ({1: "09:20", 6: "09:25"}, "09:19 09:24", "09:15 09:20"),
    "one minute, after a pause": (
        {1: "09:20", 2: "09:25", 3: "09:26"},
        "09:19 09:24 09:25",
        "09:15 09:20 09:25",
    ),
}


@pytest.mark.parametrize(("files", "one", "five"), SNAPSHOTS.values(), ids=SNAPSHOTS)
@pytest.mark.parametrize("seed", [None, 1, 2])
def test_consecutive_snapshot_files_show_their_interval(files, one, five, seed):
    tape = Tape()
    derived = tape.derive(seed)
    for number, clock in files.items():
        fields = {"sequence": number, "ts_event": at(clock), "total_quantity": number}
        tape.add("snapshot.quote", instrument="A", last_price=100, **fields)
        for shard in derived.run().shards:
            shard.save()
            shard.crash()
    assert (minutes(derived), minutes(derived, "5m")) == (one, five)


def stockwise_file(minute, *quantities):
    """Made so many minutes after the open. Each symbol's trade was half a minute before."""
    made = at("09:15") + timedelta(minutes=minute)
    rows = [
        f"CN,{symbol},EQ,N,{int(made.timestamp()) - 30},0,0,0,0,100,{quantity}, ,100,100,100,0,0,0,0,0,0\n"
        for symbol, quantity in zip("AB", quantities, strict=False)
    ]
    return file(f"USER_{made:%d%m%Y_%H%M%S}.csv", "".join(rows).encode(), feed="stockwise")


@pytest.mark.parametrize("seed", [None, 1, 2])
def test_missing_stockwise_files_mark_the_next_bars_until_they_are_loaded(seed):
    def load(*loaded):
        for minute in loaded:
            quantities = (minute, minute) if minute in (1, 9) else (max(minute, 0),)  # B seldom trades
            tape.load("stockwise", stockwise_file(minute, *quantities))
        bars = derived.run().of("bars.1m", "symbol", "volume", "partial")
        return [(symbol, volume) for symbol, volume, partial in bars if partial]

    tape = Tape(partitions=2)
    derived = tape.derive(seed)
    assert load(-60, 1, 2, 7, 8, 9) == [("A", 5), ("B", 8)]
    assert load(3, 5) == [("A", 2), ("A", 2), ("B", 8)]
    assert load(6, 4) == []
    assert open_gaps(Gap(**gap) for gap in tape.decoded("gap")) == []
