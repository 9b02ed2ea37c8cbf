import gzip
from collections import Counter
from datetime import date

from nsebus.feeds import snapshot, stockwise
from nsebus.feeds.files import parse_name
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from tests.support.simulated import FRIDAY, read

MONDAY = date(2025, 11, 17)


def test_snapshot_files_lie_in_nses_folders_after_the_previous_master():
    paths = [file.path for file in snapshot_day(MONDAY, minutes=1).files]
    assert paths == [
        "CM01/SECURITY/November142025/Securities.DAT",
        *(f"CM01/DATA/November172025/{name}.gz" for name in ("1.mkt", "2.mkt", "1.ind", "1.ca1", "1.ca2")),
        "CM01/BHAVCOPY/November172025/CMBhavcopy_17112025.txt",
        "CM01/SECURITY/November172025/Securities.DAT",
    ]


def test_one_days_master_is_the_one_that_the_next_day_starts_with():
    friday, monday = (snapshot_day(day, minutes=1).files for day in (FRIDAY, MONDAY))
    assert friday[-1][1:] == monday[0][1:]


def test_snapshot_intervals_add_up_to_the_bhavcopy():
    day, size = snapshot_day(FRIDAY, securities=10, minutes=20), snapshot.QUOTE.size
    volumes = Counter()
    for data in (gzip.decompress(file.data) for file in day.files if file.stream == "mkt"):
        for quote in (read(snapshot.QUOTE, data[at:]) for at in range(0, len(data), size)):
            volumes[quote["token"]] += quote["interval_quantity"]
            assert quote["total_quantity"] == volumes[quote["token"]]
            assert quote["low_price"] <= quote["interval_low"] <= quote["interval_open"]
            assert quote["interval_open"] <= quote["interval_high"] <= quote["high_price"]

    closes = [read(snapshot.EOD, line) for line in day.files[-2].data.splitlines()]
    assert [eod["total_quantity"] for eod in closes] == [volumes[token] for token in sorted(volumes)]
    assert all(day.traded[f"{e['symbol']}-EQ"].day.volume == e["total_quantity"] for e in closes)


def test_stock_wise_sends_every_code_in_files_named_by_their_time():
    day = stockwise_day(FRIDAY, minutes=5)
    codes = [row[:2].decode() for file in day.files for row in file.data.splitlines()]
    names = [parse_name(file.path) for file in day.files]

    assert set(codes) == stockwise.MESSAGES.keys()
    assert Counter(stockwise.MESSAGES[code].topic for code in codes) == day.counts
    assert {name.day for name in names} == {FRIDAY}
    assert [name.number for name in names] == sorted({name.number for name in names})
