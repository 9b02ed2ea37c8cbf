"""Stray and withdrawn records, for every reader."""

import json
from datetime import date, timedelta
from itertools import islice

import pytest

from nsebus.avro.framing import frame
from nsebus.base.clock import now
from nsebus.base.naming import partition_of
from nsebus.bus.raw import HEADER, Action, Raw, Receipt
from nsebus.client import DataError, SetupError, subscribe, topics
from nsebus.core.provision import ensure_raw_topic
from nsebus.reader.messages import rows
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.reader.stream import find_stream
from tests.support.processes import wait_until
from tests.support.records import DAY, NAMES, blank, publish, publish_raw, quotes

NAME = NAMES[0]


def produce(bus, topic, values, partition=0, key=NAME, **more):
    producer = bus.producer()
    for value in values:
        producer.produce(bus.topic(topic), value, key, partition, **more)
    assert not producer.flush(60)


def retract(bus, raw_offset, **more):
    publish(bus, "retractions", [{"source": "fo", "trade_date": DAY, "raw_offset": raw_offset} | more])


def numbers(bus, **options):
    with subscribe("fo.quote", settings=bus.settings, **{"end": "end"} | options) as subscription:
        return sorted(quote.sequence for quote in subscription)


def test_strays_are_passed_over_and_named_but_a_newer_record_stops_the_read(bus, nsebus, caplog, tmp_path):
    good, partition = bus.schemas.write("fo.quote", blank("fo.quote") | quotes(1)[0]), partition_of(NAME, 3)
    other_topics = bus.schemas.write("gap", blank("gap") | {"source": "fo"})
    not_utf8 = good.replace(b"STOCK", b"ST\xffCK")
    strays = [b"junk", b"", b"\0\0\0\x77\x77junk", other_topics, good[:20], not_utf8]
    publish(bus, "fo.quote", quotes(2, instrument=NAME))
    produce(bus, "fo.quote", strays[:-1], partition)
    produce(bus, "fo.quote", strays[-1:], partition, key="other")
    produce(bus, "retractions", strays)
    told = []
    assert numbers(bus, on_stray=told.append) == numbers(bus, order="event") == [1, 2]
    assert [str(error).split()[1] for error in told] == list("234567")
    assert numbers(bus, latest=True) == numbers(bus, latest=True, instruments=[NAME], source="fo") == [2]
    assert f"offset 4 of {bus.topic('fo.quote')}, partition {partition}" in caplog.text
    exported = nsebus.run("export", "fo.quote", "-o", "day.csv", bus=bus)
    assert (exported.returncode, exported.stdout.split()[:2]) == (0, ["Wrote", "2"])
    assert f"left out 6 of the records of {bus.topic('fo.quote')}" in exported.stderr

    # `next` still raises, as it always has, and a group does not meet the same record again.
    member = {"settings": bus.settings, "group": bus.topic("desk"), "start": "start"}
    with pytest.raises(DataError, match="offset 2 of"), subscribe("fo.quote", **member) as subscription:
        assert [next(subscription).sequence for _ in range(3)]
    with pytest.raises(DataError, match="offset 3 of"), subscribe("fo.quote", **member) as subscription:
        subscription.poll(60)

    produce(bus, "fo.quote", [frame(9003) + good[5:] + b"\0"], partition)
    with pytest.raises(SetupError, match=r"offset 8 of .* upgrade nsebus"):
        numbers(bus)
    with pytest.raises(SetupError, match=r"offset 8 of .* upgrade nsebus"):
        list(rows(make_plan(find_stream(bus, "fo.quote"), Selection(source="fo")), ["sequence"]))


def test_withdrawn_records_are_left_out_even_of_a_read_that_has_begun(bus):
    publish(bus, "fo.quote", quotes(3, raw_offset=4) + quotes(3, first=4, raw_offset=5))
    publish(bus, "fo.quote", quotes(1, first=7, source="other") + quotes(1, 8, trade_date=date(2024, 11, 8)))
    assert numbers(bus) == [*range(1, 9)]
    retract(bus, 4)
    assert numbers(bus) == numbers(bus, order="received") == [4, 5, 6, 7, 8]
    with subscribe([topics.FO_QUOTE, topics.RETRACTIONS], settings=bus.settings) as live:
        retract(bus, 9)
        assert next(live).raw_offset == 9
        wait_until(lambda: live.poll(0.05) is None and live._cursor.retractions_seen)
        publish(
            bus,
            "fo.quote",
            [each | {"raw_offset": each["sequence"]} for each in quotes(3, 8, instrument=NAME)],
        )
        assert [quote.sequence for quote in islice(live, 1)] == [10]


def test_a_paced_back_test_drops_what_is_withdrawn_while_it_waits(bus):
    first = quotes(1, source="other")[0]
    due = [first | {"ts_recv": first["ts_recv"] + timedelta(minutes=1 + n / 100)} for n in (1, 2)]
    publish(bus, "fo.quote", [first, due[0] | {"source": "fo", "sequence": 2}, due[1] | {"sequence": 3}])
    with subscribe(topics.FO_QUOTE, settings=bus.settings, end="end", speed=0.001) as paced:
        assert next(paced).sequence == 1
        retract(bus, 0)
        wait_until(lambda: paced.poll(0.05) is None and paced._cursor._cursor.retractions_seen)
        paced._cursor._pace = None  # which spares the wait
        assert [quote.sequence for quote in paced] == [3]


def test_a_raw_topic_is_read_without_strays_markers_and_withdrawn_bytes(bus, nsebus, tmp_path):
    ensure_raw_topic(bus, "fo", "fo")
    receipt = Receipt("fo", DAY, now(), "test")
    marker = Raw(receipt._replace(action=Action.RETRACT), b"")
    publish_raw(bus, "fo", [Raw(receipt, b"wrong"), marker, Raw(receipt, b"right")])
    produce(bus, "raw.fo", [b"no header"])
    produce(bus, "raw.fo", [b"bad header"], headers={HEADER: b"[]"})
    publish_raw(bus, "fo", [Raw(receipt._replace(action=Action.REPUBLISH), b"")])
    retract(bus, 0)
    retract(bus, 4, republished=True)  # which withdraws only decoded records
    done = nsebus.run("export", "raw.fo", "--date", DAY, "-o", "day.bin", bus=bus)
    assert ((tmp_path / "day.bin").read_bytes(), done.stdout.split()[1]) == (b"right", "1")
    assert "which were withdrawn" in done.stderr
    assert "left out 2 of the records" in done.stderr
    produce(bus, "raw.fo", [b"newer"], headers={HEADER: json.dumps({"version": 2})})
    done = nsebus.run("tail", "raw.fo", "--from", "start", "--to", "end", bus=bus)
    assert (done.returncode, "offset 6 of" in done.stderr, "upgrade" in done.stderr) == (2, True, True)
