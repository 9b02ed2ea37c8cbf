import json
from datetime import timedelta

from nsebus.base.addresses import Addresses
from nsebus.base.clock import DAY, MINUTE, now, to_datetime
from nsebus.base.version import VERSION
from nsebus.bus.checkpoints import Checkpoint, Position, read_checkpoints
from nsebus.bus.raw import Raw, Receipt
from nsebus.decoder.state import SourceState
from nsebus.diagnostics.status import newest
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.report import GapReport, Lag
from nsebus.localstack.supervisor import running_services
from nsebus.runtime.ports import free_port
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.waiting import wait_until_flushed
from tests.support.records import publish, publish_raw, quotes
from tests.support.simulated import FRIDAY


def raws(frames):
    return [Raw(Receipt("fo", FRIDAY, now(), "test"), frame) for frame in frames]


def said_by(receiver, ago=timedelta(), source="fo"):
    fields = {
        "source": source,
        "receiver": receiver,
        "ts_status": to_datetime(now()) - ago,
        "connected": True,
    }
    return fields | {"key": f"{source}|{receiver}"}


def test_it_follows_a_day_through_a_gap_its_fill_and_a_dead_letter(make_bus, nsebus):
    bus = make_bus(partitions=2, sources={"fo": {}})
    day = fo_day(FRIDAY, contracts=10, quotes=50, minutes=2)
    batches = [batch for batch in day.batches if batch.numbers]
    withheld = batches.pop(5)

    with running_services(bus.settings, ["decode"], ["process"]) as services:

        def after(frames, end):
            publish_raw(bus, "fo", raws(frames))
            wait_until_flushed(bus, "fo", end, services.check)

        after([batch.data for batch in batches], len(batches))
        (source,) = gather(bus).sources
        assert source.gaps == [GapReport(FRIDAY, "fo", withheld.numbers[0], withheld.numbers[-1])]

        after([withheld.data], len(batches) + 1)
        well = nsebus.run("status", bus=bus)
        assert (well.returncode, well.stdout.splitlines()[-1]) == (0, "All is well."), well.stdout

        after([b"not a batch"], len(batches) + 2)
        (report,) = nsebus.records("status", "--json", bus=bus, exits=1)

    assert sum(report["sources"][0]["dead_letters"]["by_reason"].values()) == 1
    assert report["sources"][0]["last_data"] <= report["at"]
    remedy = report["problems"][0].partition("; see nsebus ")[2].split()
    assert len(nsebus.records(*remedy, bus=bus)) == 1
    assert (report["decoders"], report["processors"], len(report["problems"])) == ([2], 1, 1)
    assert report["releases"] == {who: [VERSION] for who in ("status", "decoders", "processors")}
    assert gather(bus, lambda: now() + 2 * DAY).sources[0].dead_letters is None


def test_a_mixed_deployment_shows(bus, nsebus):
    publish(bus, "status", [said_by("older") | {"release": None}, said_by("newer") | {"release": VERSION}])
    assert f"status {VERSION}; receivers 0.1.0 and {VERSION}" in nsebus.run("status", bus=bus).stdout


def test_lag_is_overdue_once_a_record_has_waited_a_minute(make_bus):
    bus = make_bus(sources={"fo": {}})
    started = now()
    publish_raw(bus, "fo", raws([b"a", b"b", b"c"]))
    publish(bus, "fo.quote", quotes(7))

    fresh, later = gather(bus, lambda: started), gather(bus, lambda: now() + 2 * MINUTE)

    assert (fresh.sources[0].lag, fresh.processor_lag) == (Lag(3), Lag(7))
    assert (later.sources[0].lag, later.processor_lag) == (Lag(3, overdue=True), Lag(7, overdue=True))
    assert (fresh.decoders, fresh.processors) == ([], 0)


def test_only_the_ends_of_long_topics_are_read_and_quiet_keys_are_still_found(bus, monkeypatch):
    monkeypatch.setattr(newest, "STATUS_RECORDS", 10)
    monkeypatch.setattr(newest, "DEAD_LETTER_RECORDS", 10)
    old = [said_by("dead", timedelta(hours=9)), said_by("retired", timedelta(days=9), "snapshot")]
    publish(bus, "status", [*old, *[said_by("live", timedelta(hours=1))] * 100, said_by("live")])
    publish(bus, "dead-letter", [{"source": "fo", "reason": "CHECKSUM"}] * 25)
    producer, state = bus.producer(), SourceState().dump()
    for source, offset in [("quiet", 4), ("quiet", 5), *(("busy", n) for n in range(2000))]:
        producer.produce(
            bus.topic("internal.checkpoints"), Checkpoint(Position(offset), state).pack(), source, 0
        )
    assert not producer.flush(60)

    (source,) = gather(bus).sources
    saved = read_checkpoints(bus, ["quiet", "busy"])

    at = to_datetime(now())
    assert {each.receiver: (at - each.ts_status).seconds // 3600 for each in source.receivers} == {
        "dead": 9,
        "live": 0,
    }
    assert source.needs_receiver
    assert (source.dead_letters.by_reason, source.dead_letters.uncounted) == ({"CHECKSUM": 10}, True)
    assert {key: own[0].position.offset for key, own in saved.items()} == {"quiet": 5, "busy": 1999}


def test_a_killed_up_and_its_silent_services_are_named(bus, nsebus, home):
    Addresses(monitors={name: f"http://127.0.0.1:{free_port()}" for name in ("decode", "process")}).write()
    (home / "logs").mkdir()
    (home / "logs/process.log").write_text('{"event": "started"}\nnsebus: a cause; a remedy\n')

    done = nsebus.run("status", "--json", bus=bus)

    assert done.returncode == 1
    assert json.loads(done.stdout)["services"] == {
        "up": "not running",
        "decode": "not answering",
        "process": "stopped: a cause; a remedy",
    }


def test_an_unreachable_broker_gets_one_line(nsebus):
    env = {
        "NSEBUS_KAFKA": json.dumps({"bootstrap_servers": f"127.0.0.1:{free_port()}", "timeout_seconds": 0.3})
    }

    done = nsebus.run("status", env=env)

    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "no Kafka broker answers" in done.stderr
