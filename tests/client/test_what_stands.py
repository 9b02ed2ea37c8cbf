"""A read that ends gives what stands in a compacted topic. One that goes on says what to take back."""

import json
from datetime import datetime, time, timedelta

import pytest
from confluent_kafka import TopicPartition

from nsebus.base.clock import IST
from nsebus.base.naming import partition_of
from nsebus.client import IncompleteError, history, subscribe
from tests.support.processes import wait_until
from tests.support.records import DAY, NAMES, publish, quotes

NEXT = DAY + timedelta(1)


def bar(minute, volume, day=DAY, **more):
    start = datetime.combine(day, time(9, minute), IST)
    fields = {"source": "fo", "trade_date": day, "instrument": NAMES[0], "start": start, "volume": volume}
    return fields | {"key": f"fo|{NAMES[0]}|{start.isoformat()}"} | more


def listing(name, day, **more):
    return {"source": "fo", "trade_date": day, "instrument": name, "key": f"fo|{name}"} | more


def test_a_day_of_bars_has_each_bar_once_by_every_way_of_reading(bus, nsebus, tmp_path):
    publish(
        bus,
        "bars.1m",
        [
            bar(15, 10),
            bar(16, 1),
            bar(15, 30),
            bar(16, 0, tombstone=True),
            bar(15, 5, NEXT),
            bar(15, 7, NEXT),
        ],
    )

    def volumes(**options):
        with subscribe("bars.1m", settings=bus.settings, end="end", **options) as bars:
            return [each.volume for each in bars]

    assert volumes() == volumes(order="event", start=DAY.isoformat()) == [30, 7]
    assert volumes(trade_date=DAY) == [30]
    assert volumes(trade_date=DAY, versions=True) == [10, 1, 30]
    assert [row["volume"] for row in nsebus.records("tail", "bars.1m", "--date", DAY, bus=bus)] == [30]
    assert nsebus.run("export", "bars.1m", "--date", DAY, "-o", "bars.jsonl", bus=bus).returncode == 0
    assert json.loads((tmp_path / "bars.jsonl").read_text())["volume"] == 30


def test_a_wider_range_of_a_table_never_has_fewer_rows(bus):
    publish(bus, "instruments", [listing("A", DAY), listing("B", DAY), listing("A", NEXT)])

    def names(**range_):
        return sorted(history("instruments", settings=bus.settings, **range_)["instrument"].to_pylist())

    assert names(start=DAY, end=NEXT) == names(start=DAY - timedelta(1), end=NEXT) == ["B"]
    assert names(start=DAY) == ["A", "B"]
    with subscribe("instruments", settings=bus.settings, trade_date=DAY, end="end") as listed:
        assert [each.instrument for each in listed] == ["B"]


def test_a_read_that_goes_on_from_positions_hears_of_deletions(bus):
    publish(bus, "latest", [listing("A", DAY), listing("B", DAY)])
    with subscribe("latest", settings=bus.settings, end="end") as first:
        assert len(list(first)) == 2
    publish(bus, "latest", [listing("A", DAY, tombstone=True)])
    deleted = []
    with subscribe(
        "latest", settings=bus.settings, start=first.positions, end="end", on_delete=deleted.append
    ) as rest:
        assert (list(rest), deleted) == ([], ["fo|A"])


def test_a_followed_tail_prints_deletions_and_retractions(bus, nsebus):
    publish(bus, "latest", [listing("A", DAY)])
    publish(bus, "fo.quote", quotes(1))
    tail = nsebus.start(
        "tail", "latest", "fo.quote", "--latest", "--follow", "--fields", "instrument", bus=bus
    )
    wait_until(lambda: tail.log.read_text().count("\n") == 2)
    publish(bus, "latest", [listing("A", DAY, tombstone=True)])
    publish(bus, "retractions", [{"source": "fo", "trade_date": DAY, "raw_offset": 3}])
    wait_until(lambda: tail.log.read_text().count("\n") == 4)
    lines = list(map(json.loads, tail.log.read_text().splitlines()))
    assert {"key": "fo|A", "topic": bus.topic("latest"), "instrument": "A"} in lines
    assert {"topic": bus.topic("latest"), "event": "delete", "key": "fo|A"} in lines
    withdrawn = {"event": "retraction", "source": "fo", "trade_date": str(DAY), "raw_offset": 3}
    assert {"topic": bus.topic("fo.quote")} | withdrawn in lines


def test_a_group_that_was_away_for_longer_than_tombstones_are_kept_is_refused(make_bus):
    bus = make_bus(kafka={"retention": {"tombstone_days": 1e-6}})
    publish(bus, "latest", [listing("A", DAY), listing("A", DAY, tombstone=True)])
    group = bus.topic("desk")
    consumer = bus.consumer({"group.id": group})
    consumer.commit(
        offsets=[TopicPartition(bus.topic("latest"), partition_of("A", 3), 1, "1")], asynchronous=False
    )
    consumer.close()
    with pytest.raises(IncompleteError, match="missed deletions"):
        subscribe("latest", settings=bus.settings, group=group)
    subscribe("latest", settings=bus.settings, group=group, partial=True).close()


def test_only_a_few_unknown_names_get_advice(bus):
    publish(bus, "instruments", [listing("ACME-EQ", DAY, symbol="ACME")])
    with pytest.warns(UserWarning) as warned:
        history("fo.quote", [f"NOBODY{n}" for n in range(200)], settings=bus.settings)
    assert (len(warned), str(warned[-1].message)) == (6, "nor are 195 more of the names known")
