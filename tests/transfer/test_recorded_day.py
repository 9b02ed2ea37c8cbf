"""One simulated day of all five products goes through the services. Then it is used as history."""

import json
import re
import uuid
from collections import Counter, defaultdict
from datetime import date, datetime, timedelta

import pytest

from nsebus.base.clock import IST, SECOND
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import DECODED, catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, Receipt, file_records
from nsebus.bus.reading import kept_ranges, read_ranges
from nsebus.core.provision import provision
from nsebus.decoder.offline import OfflineDecoder
from nsebus.diagnostics.reconcile.run import reconcile
from nsebus.feeds.catalogue import FEEDS, SPECS
from nsebus.feeds.files import parse_name
from nsebus.localstack.supervisor import running_services
from nsebus.reader.plan import make_plan
from nsebus.reader.selection import Selection
from nsebus.simulator.days.corporate import V2_CODES, corporate_day
from nsebus.simulator.days.fo import fo_day
from nsebus.simulator.days.snapshot import snapshot_day
from nsebus.simulator.days.stockwise import stockwise_day
from nsebus.transfer.export.run import export
from nsebus.transfer.ingest import ingest
from nsebus.transfer.inputs.reader import InputReader
from nsebus.transfer.replay.history import history
from nsebus.transfer.replay.run import raw_stream
from nsebus.transfer.waiting import wait_until_flushed

DAY = date(2025, 11, 14)
MID_DAY = datetime(2025, 11, 14, 9, 20, tzinfo=IST)
DAYS = {
    "fo": fo_day(DAY, contracts=40, quotes=1500, minutes=10),
    "snapshot": snapshot_day(DAY, securities=8, minutes=10),
    "stockwise": stockwise_day(DAY, securities=8, minutes=10),
    "corporate-v1": corporate_day("corporate-v1", DAY, companies=2),
    "corporate-v2": corporate_day("corporate-v2", DAY, companies=2, first=3),
}
UNNAMED = corporate_day("corporate-v2", DAY, companies=1, first=5)


def raws_of(day):
    if not SPECS[day.feed].is_files:
        return [Raw(Receipt(day.feed, DAY, batch.at, "test"), batch.data) for batch in day.batches]
    receipts = [Receipt(day.feed, parse_name(file.path).day, file.at, "test") for file in day.files]
    return [
        raw
        for receipt, file in zip(receipts, day.files, strict=True)
        for raw in file_records(receipt, file.path.rpartition("/")[2], file.data)
    ]


def under(bus, prefix, **changes):
    return Bus(bus.settings.model_copy(update={"prefix": prefix, **changes}))


@pytest.fixture(scope="module")
def live(kafka, tmp_path_factory):
    """Beside the five there is `lossy`, an FO day that stops trading early, and `unnamed`, with no codes."""
    settings = {"prefix": f"t{uuid.uuid4().hex[:8]}", "partitions": 2, "kafka": {"bootstrap_servers": kafka}}
    bus = Bus(parse_settings(settings | {"sources": {"corporate-v2": {"codes": V2_CODES}}}))
    provision(bus)
    fo = raws_of(DAYS["fo"])
    lossy = [raw for raw in fo if not 0 < raw.receipt.ts_recv / SECOND - MID_DAY.timestamp() < 299]
    sources = {name: raws_of(day) for name, day in DAYS.items()} | {
        "lossy": lossy,
        "unnamed": raws_of(UNNAMED),
    }
    ends = {name: ingest(bus, name, raws[0].receipt.feed, raws).stop for name, raws in sources.items()}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NSEBUS_HOME", str(tmp_path_factory.mktemp("home")))
        with running_services(bus.settings, ["decode"], ["process"]) as services:
            for name, end in ends.items():
                wait_until_flushed(bus, name, end, services.check)
    yield bus
    made = [topic for topic in bus.metadata().topics if topic.startswith(bus.settings.prefix)]
    for deleted in bus.admin.delete_topics(made).values():
        deleted.exception()


def contents(bus, source):
    """Each key's decoded records in order, and each derived key's last record."""
    topics = {bus.topic(name): topic for name, topic in catalogue(bus.settings).items() if topic.schema}
    counts = bus.partition_counts()
    partitions = [(name, number) for name, topic in topics.items() for number in range(counts[topic.name])]
    found = defaultdict(list)
    for message in read_ranges(bus, kept_ranges(bus, partitions)):
        topic = topics[message.topic()]
        if message.value() is None:
            found.pop((topic.name, message.key()), None)
        elif (record := bus.schemas.read(message.value()))["source"] == source:
            if topic.compacted:
                found[topic.name, message.key()] = [record | {"version": 0}]
            else:
                found[topic.name, message.key()].append(record)
    return found


def ends(bus):
    return kept_ranges(bus, [(bus.topic(name), 0) for name in bus.partition_counts()])


@pytest.mark.slow
@pytest.mark.parametrize("source", FEEDS)
def test_a_replayed_day_equals_the_live_one(live, nsebus, source):
    prefix, before = f"{live.settings.prefix}-again", ends(live)
    done = nsebus.run("replay", source, "--date", DAY, "--prefix", prefix, "--partitions", 1, bus=live)
    assert "with 0 dead letters" in done.stdout, done.stderr
    original = contents(live, source)
    assert {topic for topic, _ in original} > DAYS[source].counts.keys()
    assert contents(under(live, prefix, partitions=1), source) == original
    assert ends(live) == before


def test_a_code_named_late_recovers_its_dead_letters(live, nsebus):
    letters = contents(live, "unnamed")["dead-letter", b"unnamed"]
    assert {letter["reason"] for letter in letters} == {"UNKNOWN_CODE"}
    named = parse_settings({"sources": {"unnamed": {"feed": "corporate-v2", "codes": V2_CODES}}}).sources
    fixed, prefix = under(live, live.settings.prefix, sources=named), f"{live.settings.prefix}-fixed"
    whole = ("replay", "unnamed", "--from", "start", "--to", "end", "--prefix")
    done = nsebus.run(*whole, prefix, "--speed", 2000, bus=fixed)
    assert "with 0 dead letters" in done.stdout, done.stderr
    recovered = contents(under(live, prefix), "unnamed")
    counts = Counter(topic for (topic, _), records in recovered.items() for _ in records if topic in DECODED)
    assert counts == UNNAMED.counts
    assert [
        last["reconciled"] for (topic, _), [*_, last] in recovered.items() if topic == "shareholding"
    ] == [True] * 2
    for refused, says in ((prefix, "already holds unnamed"), (live.topic(""), "belongs to the live topics")):
        done = nsebus.run(*whole, refused, bus=fixed)
        assert (done.returncode, says in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("source", "master"), [("fo", "contract"), ("snapshot", "security"), ("stockwise", "security")]
)
def test_a_range_from_mid_day_has_its_masters_and_nothing_else_from_before(live, source, master):
    until = MID_DAY + timedelta(minutes=3)
    plan = make_plan(raw_stream(live, source), Selection(MID_DAY, until))
    replayed = list(OfflineDecoder(live.settings, source).records(history(plan, lambda *_: None)))
    whole = list(OfflineDecoder(live.settings, source).records(raws_of(DAYS[source])))
    expected = [
        (topic, record)
        for topic, record in whole
        if record["ts_recv"] < until and (record["ts_recv"] >= MID_DAY or topic == f"{source}.{master}")
    ]
    assert {f"{source}.{master}", f"{source}.quote"} <= {topic for topic, _ in expected}
    assert without(replayed, "raw_offset", "gaps") == without(expected, "raw_offset", "gaps")


def without(decoded, *fields):
    return [(topic, record | dict.fromkeys(fields)) for topic, record in decoded if topic != "gap"]


@pytest.mark.parametrize("source", FEEDS)
def test_a_raw_export_of_a_back_filled_day_goes_back_in(live, source, tmp_path):
    output = tmp_path / ("day.bin.gz" if source == "fo" else "day")
    export(
        [make_plan(raw_stream(live, source), Selection(trade_date=DAY))], output, lambda *_: None, pytest.fail
    )
    raws = InputReader([output], live.settings.source(source), DAY, 1 << 20, pytest.fail).raws()
    again, first = (
        sorted(
            map(repr, without(OfflineDecoder(live.settings, source).records(each), "ts_recv", "raw_offset"))
        )
        for each in (raws, raws_of(DAYS[source]))
    )
    assert again == first
    assert len(again) == DAYS[source].counts.total()


def test_reconcile_tells_a_complete_day_from_an_incomplete_one(live, nsebus):
    reports = {
        each["source"]: each
        for each in nsebus.records("reconcile", "--date", DAY, "--json", bus=live, exits=1)
    }
    assert {name for name, report in reports.items() if report["complete"]} == set(FEEDS), json.dumps(reports)
    assert reports["unnamed"]["dead_letters"].keys() == {"UNKNOWN_CODE"}
    assert [gap["stream"] for gap in reports["lossy"]["open_gaps"]] == ["fo"]
    short = {
        each["instrument"]: each for each in reports["lossy"]["differences"] if each["figure"] == "volume"
    }
    assert short
    for name, difference in short.items():
        assert difference["bars"] < difference["exchange"] == DAYS["fo"].traded[name].day.volume
    done = nsebus.run("reconcile", "--date", DAY, "--source", "fo", bus=live)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "fo on 2025-11-14: complete")
    [empty] = reconcile(live, date(2025, 11, 10))
    [master_only] = reconcile(live, date(2025, 11, 13))
    assert re.search("NOT COMPLETE.*no data", " ".join(empty.lines()))
    assert re.search("NOT COMPLETE.*no end-of-day", " ".join(master_only.lines()))


def test_a_chart_is_drawn_or_the_reason_given(live, nsebus, tmp_path):
    name = max(DAYS["fo"].traded, key=lambda each: DAYS["fo"].traded[each].day.volume)
    done = nsebus.run("chart", name, "--interval", "1m", "--source", "fo", bus=live)
    assert done.stdout.startswith(f"Drew {len(DAYS['fo'].traded[name].bars(1))} bars"), done.stderr
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "from fo and lossy; choose one" in nsebus.run("chart", name, bus=live).stderr
    assert f"did you mean {name}" in nsebus.run("chart", name.lower(), bus=live).stderr


def test_a_mistyped_instrument_gets_the_nearest_names(live, nsebus, tmp_path):
    name = next(iter(DAYS["fo"].traded))
    tailed = nsebus.run("tail", "fo.quote", "--to", "end", "-i", name.lower(), bus=live)
    assert (tailed.returncode, tailed.stdout) == (0, "")
    assert tailed.stderr.endswith(f"is named {name.lower()}; did you mean {name}?\n")
    exported = nsebus.run("export", "fo.quote", "-i", "????", "--output", "none.csv", bus=live)
    assert exported.returncode == 2 and "lists the instruments" in exported.stderr
    assert not (tmp_path / "none.csv").exists()
