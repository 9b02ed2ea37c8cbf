"""The archive and every reader, with the real decoder and processor, as Kafka drops days."""

import shutil
import stat
from datetime import datetime, time
from itertools import islice
from pathlib import Path

import pytest

from nsebus.archiver.run import own_store
from nsebus.base.clock import DAY as DAY_MICROS
from nsebus.base.clock import IST, now
from nsebus.bus.raw import Action
from nsebus.client import IncompleteError, SetupError, history, subscribe
from nsebus.diagnostics.reconcile.run import reconcile
from nsebus.diagnostics.status.archive import archive_problems
from nsebus.transfer.ingest import ingest
from nsebus.transfer.repair import LoadedDay
from nsebus.transfer.waiting import wait_until_decoded
from tests.archive.support import DAYS, FO, drop, load, run, services, subscribed, table, wholeness
from tests.support.records import DAY, expire


def test_expiry_changes_no_answer_and_a_hole_is_refused(make_bus, nsebus, home):
    bus = make_bus(partitions=2)
    services(nsebus, bus)
    load(bus, FO[0])
    load(bus, FO[1])
    assert "is not archived" in archive_problems(bus, now() + 5 * DAY_MICROS)[0]
    tables = {topic: table(bus, topic) for topic in ("fo.quote", "bars.1m")}
    timeline = subscribed(bus, ["fo.quote", "fo.open-interest"], order="event")
    bars = subscribed(bus, "bars.1m", trade_date=DAYS[0])
    assert len(bars) == len({(bar.instrument, bar.start) for bar in bars})
    assert run(bus)[1] == archive_problems(bus, now() + 5 * DAY_MICROS) == []
    assert run(bus) == ({}, [])
    assert stat.S_IMODE((home / "archive" / bus.settings.prefix / "_private").stat().st_mode) == 0o700

    expire(bus, "fo.quote", 5)  # so that Kafka has a part of the first day
    drop(bus, ["raw.fo", "bars.1m"])
    assert {topic: table(bus, topic) for topic in tables} == tables
    assert subscribed(bus, ["fo.quote", "fo.open-interest"], order="event") == timeline
    assert sorted(subscribed(bus, "bars.1m", trade_date=DAYS[0])) == sorted(bars)
    assert len(subscribed(bus, "fo.quote", latest=True)) == len(
        {row["instrument"] for row in tables["fo.quote"]}
    )
    assert reconcile(bus, DAYS[0])[0].complete
    assert nsebus.run("export", "raw.fo", "--date", DAY, "-o", "day.bin", bus=bus).returncode == 0
    assert Path("day.bin").read_bytes() == b"".join(raw.data for raw in FO[0])

    # A group that is stopped within the archive begins there again, and runs on into live data.
    member = {
        "settings": bus.settings,
        "group": bus.topic("desk"),
        "start": datetime.combine(DAY, time(), IST),
    }
    with subscribe("fo.quote", **member) as stopped:
        next(stopped)
        stopped.commit()
        with pytest.raises(SetupError, match="no offsets"):
            _ = stopped.positions
    with subscribe("fo.quote", **member) as live:
        seen = list(islice(live, len(tables["fo.quote"])))
        load(bus, FO[2][:-8])
        seen += islice(live, len(table(bus, "fo.quote", start=DAYS[2])))
        assert live.poll(0.2) is None
    assert len(seen) == len({(quote.trade_date, quote.sequence) for quote in seen})
    own = [(quote.trade_date, quote.sequence) for quote in seen if quote.instrument == seen[0].instrument]
    assert own == sorted(own)

    drop(bus)  # the third day's morning was never archived
    load(bus, FO[2][-8:])
    load(bus, FO[3])
    for _ in range(2):
        for read in (table, subscribed):
            with pytest.raises(IncompleteError, match=f"fo.quote of fo on {DAYS[2]} is not whole"):
                read(bus, "fo.quote")
        assert table(bus, "fo.quote", end=DAYS[2], partial=True) == tables["fo.quote"]
        assert {row["trade_date"] for row in table(bus, "fo.quote", start=DAYS[3])} == {DAYS[3]}
        problems = run(bus)[1]
    assert not problems, "a known hole is said once"
    assert wholeness(bus) == [
        (11, True, False, True),
        (12, True, False, True),
        (13, False, False, False),
        (14, True, True, True),
    ]
    refused = nsebus.run("export", "fo.quote", "--date", DAYS[2], "-o", "day.csv", bus=bus)
    assert (refused.returncode, Path("day.csv").exists()) == (1, False)
    with pytest.raises(IncompleteError, match=str(DAYS[2])):
        history("fo.quote", archive=own_store(bus.settings).name)

    # The remedies that the refusal names.
    with pytest.raises(IncompleteError, match="nsebus retract"):
        LoadedDay(bus, "fo", DAYS[2]).apply(Action.REPUBLISH)
    LoadedDay(bus, "fo", DAYS[2]).apply(Action.RETRACT)
    load(bus, FO[2])
    assert run(bus)[1] == []
    assert all(whole for _, whole, *_ in wholeness(bus))


def test_a_day_is_filled_repaired_and_retracted_after_kafka_has_dropped_it(make_bus, nsebus):
    bus = make_bus(archive={"location": "archive"}, partitions=2)
    services(nsebus, bus)
    load(bus, FO[0], "clean")
    clean = {
        topic: [row | {"source": "fo"} for row in table(bus, topic)] for topic in ("fo.quote", "bars.1m")
    }
    load(bus, FO[0][:10] + FO[0][14:])
    run(bus)
    shutil.copytree("archive/fo.quote", "backup")
    drop(bus)
    load(bus, FO[0])
    assert table(bus, "fo.quote", source="fo") == clean["fo.quote"]
    with pytest.raises(IncompleteError, match=f"nsebus repair fo --date {DAY}"):
        table(bus, "bars.1m", source="fo")
    run(bus)
    done = nsebus.run("repair", "fo", "--date", DAY, bus=bus)
    assert "come from the archive" in done.stdout, done.stdout + done.stderr
    for _ in range(2):
        assert {topic: table(bus, topic, source="fo") for topic in clean} == clean
        assert run(bus)[1] == []

    shutil.copytree("backup", "archive/fo.quote", dirs_exist_ok=True)
    assert table(bus, "fo.quote", source="fo") == clean["fo.quote"]
    assert list(run(bus)[0]) == [("fo.quote", 11)]
    drop(bus)
    assert {topic: table(bus, topic, source="fo") for topic in clean} == clean

    LoadedDay(bus, "fo", DAY).apply(Action.RETRACT)
    assert table(bus, "fo.quote", source="fo") == table(bus, "bars.1m", source="fo") == []
    assert run(bus)[0]["fo.quote", 11] == 0
    assert not list(Path("archive").rglob("fo.parquet"))


def test_bars_that_were_never_made_are_a_hole_until_the_day_is_repaired(make_bus, nsebus):
    bus = make_bus(partitions=1)
    nsebus.start("decode", bus=bus)
    wait_until_decoded(bus, "fo", ingest(bus, "fo", "fo", FO[0]).stop)
    drop(bus, ["fo.quote"])
    nsebus.start("process", "--skip-expired", bus=bus)
    load(bus, FO[1])
    with pytest.raises(IncompleteError, match=f"nsebus repair fo --date {DAY}"):
        table(bus, "bars.1m")
    assert nsebus.run("repair", "fo", "--date", DAY, bus=bus).returncode == 0
    assert {bar["trade_date"] for bar in table(bus, "bars.1m")} == set(DAYS[:2])
