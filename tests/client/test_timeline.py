"""Several topics, one timeline, and the whole picture."""

import asyncio
import time
from datetime import date, datetime, timedelta
from itertools import islice

import pytest

from nsebus.base.clock import IST, now, to_datetime
from nsebus.client import SetupError, subscribe, subscribe_async, topics
from tests.support.processes import wait_until
from tests.support.records import DAY, NAMES, publish, quotes

OPEN = datetime(2024, 11, 11, 9, 15, tzinfo=IST)
BOTH = [topics.FO_QUOTE, topics.FO_OPEN_INTEREST]


def at(seconds):
    return OPEN + timedelta(seconds=seconds)


def read(bus, topic=BOTH, field="sequence", **options):
    with subscribe(topic, settings=bus.settings, **{"end": "end"} | options) as subscription:
        return [getattr(record, field) for record in subscription]


def until_caught_up(subscription):
    seen = []
    while not subscription.caught_up:
        seen += filter(None, [subscription.poll(0.05)])
    return seen


@pytest.fixture
def loaded(bus):
    """Records 1 to 40 of a day that was loaded later. The exchange's clock runs against their numbers."""
    records = [each | {"ts_event": at(40 - each["sequence"])} for each in quotes(40)]
    publish(bus, "fo.quote", records[::2])
    publish(bus, "fo.open-interest", records[1::2])
    return bus


def test_several_topics_come_on_one_timeline(loaded, nsebus, tmp_path):
    bus = loaded
    assert sorted(read(bus)) == read(bus, order="received") == [*range(1, 41)]
    assert read(bus, order="event") == [*range(40, 0, -1)]
    assert read(bus, [*BOTH, "gap", "fo.quote"], order="received", instruments=NAMES[1:3])[:3] == [1, 2, 7]
    cut = {"trade_date": DAY, "start": "09:15:10", "end": "09:15:13"}
    assert read(bus, **cut, order="event") == sorted(read(bus, **cut), reverse=True) == [30, 29, 28]

    with subscribe(BOTH, settings=bus.settings, end="end", order="received") as first:
        assert [(each.sequence, first.topic) for each in islice(first, 2)] == [(1, BOTH[0]), (2, BOTH[1])]
        assert read(bus, start=first.positions, order="received") == [*range(3, 41)]

    began = time.monotonic()
    assert len(read(bus, order="event", speed=100)) == 40
    assert time.monotonic() - began > 0.39

    options = ("--date", DAY, "--order", "event", "--from", "09:15:38")
    tailed = nsebus.records("tail", *BOTH, *options, bus=bus)
    assert [(row["topic"], row["sequence"]) for row in tailed] == [
        (bus.topic(BOTH[1]), 2),
        (bus.topic(BOTH[0]), 1),
    ]
    assert nsebus.run("export", *BOTH, *options, "-o", "day.jsonl", bus=bus).returncode == 0
    assert len((tmp_path / "day.jsonl").read_text().splitlines()) == 2
    for options, says in (
        ({"order": "time"}, "no order"),
        ({"speed": 0}, "no speed"),
        ({"latest": "yes"}, "always"),
    ):
        with pytest.raises(SetupError, match=says):
            read(bus, **options)


def test_a_live_timeline_sorts_what_comes_within_its_slack_and_a_group_resumes_it(loaded):
    bus = loaded
    options = {"settings": bus.settings, "group": bus.topic("desk"), "start": "start", "order": "received"}
    with subscribe(BOTH, slack=0.1, **options) as first:
        assert [each.sequence for each in islice(first, 11)] == [*range(1, 12)]
    with subscribe(BOTH, slack=0.5, **options) as second:
        assert [each.sequence for each in until_caught_up(second)] == [*range(11, 41)]
        records = quotes(20, first=41)
        publish(bus, "fo.quote", records[10:])
        assert second.poll(0) is None
        publish(bus, "fo.open-interest", records[:10])
        assert [each.sequence for each in islice(second, 20)] == [*range(41, 61)]


def test_a_bar_stands_at_its_end_and_its_tombstone_keeps_its_turn(bus):
    def bar(minute, version, **more):
        times = {"start": at(60 * minute), "end": at(60 * minute + 60)}
        return times | {"instrument": NAMES[0], "key": f"fo|{NAMES[0]}|{minute}", "version": version} | more

    publish(bus, "bars.1m", [bar(0, 1), bar(1, 2), bar(0, 0, tombstone=True), bar(0, 3)])
    publish(bus, "fo.quote", quotes(1, ts_event=at(30)) + quotes(1, first=2, ts_event=at(90)))
    seen = []
    options = {
        "settings": bus.settings,
        "end": "end",
        "order": "event",
        "versions": True,
        "on_delete": lambda _: seen.append("gone"),
    }
    with subscribe([topics.BARS_1M, topics.FO_QUOTE], **options) as records:
        for record in records:
            seen.append(f"bar {record.version}" if records.topic == "bars.1m" else "quote")
    assert seen == ["quote", "bar 1", "gone", "bar 3", "quote", "bar 2"]


def test_symbols_take_every_contract_and_an_unknown_name_gets_a_warning(bus):
    names = {"NIFTY28NOV24FUT": "NIFTY", "NIFTY28NOV2424000CE": "NIFTY", "NIFTYNXT5028NOV24FUT": "NIFTYNXT50"}
    contracts = [{"instrument": name, "symbol": symbol} for name, symbol in names.items()]
    publish(bus, "fo.quote", contracts * 2)
    publish(bus, "instruments", [*contracts, {"instrument": "TCS28NOV24FUT", "symbol": "TCS"}])
    publish(bus, "corporate.announcement", [{"symbol": "NIFTY"}, {"symbol": "TCS"}])
    assert set(read(bus, "fo.quote", "instrument", symbols=["NIFTY"])) == set(list(names)[:2])
    assert read(bus, ["fo.quote", "corporate.announcement"], "symbol", symbols="NIFTY") == ["NIFTY"] * 5
    assert len(read(bus, "fo.quote", symbols=["NIFTYNXT50"], instruments=["NIFTY28NOV24FUT"])) == 4
    with pytest.warns(UserWarning) as warned:
        read(bus, "fo.quote", instruments=["NIFTY", "TCS28NOV24FUT"], symbols=["nifty"])
        with subscribe("fo.quote", settings=bus.settings, instruments=["TCS28NOV24FUTT"]) as live:
            wait_until(lambda: live.poll(0.05) or len(warned) == 3)
    assert [str(each.message).partition(" or ")[0] for each in warned] == [
        "no known instrument is named NIFTY; it is a symbol, so select it as one",
        "no known instrument has the symbol nifty; did you mean NIFTY?",
        "no known instrument is named TCS28NOV24FUTT; did you mean TCS28NOV24FUT",
    ]


def test_the_whole_picture_comes_on_every_start_and_before_any_update(bus):
    def state(name, version, **more):
        return {"instrument": name, "key": f"fo|{name}", "version": version} | more

    publish(bus, "latest", [state(name, version) for version in (1, 2) for name in NAMES])
    seen = []
    options = {
        "settings": bus.settings,
        "group": bus.topic("desk"),
        "latest": "always",
        "on_delete": seen.append,
    }
    with subscribe(topics.LATEST, **options) as first:
        assert len(until_caught_up(first)) == 6
    publish(bus, "latest", [state(NAMES[0], 0, tombstone=True)])
    with subscribe(topics.LATEST, **options) as second:
        assert len(until_caught_up(second)) == 5
    assert seen == [f"fo|{NAMES[0]}"]

    async def follow():
        async def caught_up():
            seen.append("caught up")

        async with subscribe_async(
            ["latest"], settings=bus.settings, latest=True, on_caught_up=caught_up
        ) as third:
            publish(bus, "latest", [state(name, 3) for name in NAMES])
            async for record in third:
                seen.append(record.version)
                if len(seen) == 13:
                    break

    asyncio.run(follow())
    assert seen[1:] == [2] * 5 + ["caught up"] + [3] * 6


def test_the_current_value_is_the_newest_and_not_the_last_loaded(bus):
    def quote(sequence, day, second, **more):
        stamp = at(second) + (day - DAY)
        return quotes(1, sequence, instrument=NAMES[0], trade_date=day, ts_event=stamp, **more)[0]

    earlier, wild = date(2024, 11, 8), {"ts_event": to_datetime(now())}
    publish(bus, "fo.quote", [quote(1, DAY, 0) | wild, quote(5, DAY, 9), quote(4, DAY, 9, late=True)])
    publish(bus, "fo.quote", [quote(3, DAY, 8), quote(90, earlier, 99)])
    with subscribe(topics.FO_QUOTE, settings=bus.settings, latest=True) as current:
        assert [each.sequence for each in until_caught_up(current)] == [5]
        publish(bus, "fo.quote", [quote(91, earlier, 100), quote(6, DAY, 9)])
        assert next(current).sequence == 6
