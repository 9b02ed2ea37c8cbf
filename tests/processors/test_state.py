import json
from collections import defaultdict
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from random import Random

import pytest

from nsebus.base.errors import DataError, SetupError
from nsebus.core.jobs import CORPORATE, MARKETS
from nsebus.core.progress import Progress
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.state import CHUNK_BYTES, MANIFEST, from_records, to_records
from tests.processors.support import DAY, Tape, comparable, new_shard

FIXTURES = Path(__file__).parents[1] / "fixtures" / "processors"
FILING = {"symbol": "ACME", "as_on_date": date(2024, 9, 30)}


def before_the_save():
    """What the fixtures were saved after."""
    tape = Tape().contract("fo.contract", token=7).quote("10:00", 5, 1, trade_date=DAY - timedelta(3))
    tape.status("OPEN").quote("09:15:10", 100, 10, total_turnover=1000).interest("09:15:20", 40)
    tape.quote("09:16:10", 104, 15, total_turnover=1520)
    tape.add("corporate.v2.summary", category="6", shares=600, **FILING)
    return tape.add("corporate.result", result_id=1, symbol="ACME", net_profit=9)


def feed(shard, job, tape):
    """Gives what it then publishes, by topic."""
    logs = {topic: [value for name, _, value in tape.records if name == topic] for topic in job.all_topics}
    batches = {}
    for topic, log in logs.items():
        start = shard.position(topic)
        batches[topic] = FetchedRecords(start, len(log), range(start, len(log)), log[start:])
    shard.work(batches, {topic: len(log) for topic, log in logs.items()}, {})
    last = defaultdict(dict)
    for topic, key, value in shard.drain():
        last[topic][key] = value
    return comparable(tape.schemas, last)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("job", [MARKETS, CORPORATE], ids=lambda job: job.name)
def test_stored_state_carries_on_as_if_never_saved(job, version):
    folder, tape = FIXTURES / f"{job.name}-v{version}", before_the_save()
    saved = from_records({name: (folder / name).read_bytes() for name in ("0", MANIFEST)})
    restored = new_shard(tape, job, saved, Progress.unpack((folder / "progress").read_bytes()))
    unbroken = new_shard(tape, job)
    before = feed(unbroken, job, tape)
    tape.quote("09:16:30", 99, 18, total_turnover=1817).interest("09:15:50", 45)
    tape.contract("fo.contract-change", change="MODIFIED", lot_size=175)
    tape.contract("fo.eod", close_price=6, trade_date=DAY - timedelta(3))
    tape.add("corporate.v2.summary", category="7", shares=400, **FILING).add("corporate.segment", result_id=1)
    assert not restored.catching_up
    assert before | feed(restored, job, tape) == before | feed(unbroken, job, tape) != before


@pytest.mark.parametrize("seed", [None, 1])
def test_a_day_that_format_1_began_is_rebuilt_mended_and_retracted(seed):
    tape = before_the_save()
    derived = tape.derive(seed)
    for shard in derived.shards:
        folder = FIXTURES / f"{shard.job.name}-v1"
        state = [(name.encode(), (folder / name).read_bytes()) for name in ("0", MANIFEST)]
        shard.logs[shard.job.state.name] = state
        shard.said = replace(Progress.unpack((folder / "progress").read_bytes()), state=[0, len(state)])
        shard.crash()
    tape.quote("09:18:00", 99, 30, total_turnover=3000, sequence=20).add("corporate.segment", result_id=1)
    tape.quote("09:17:00", 101, 20, total_turnover=2000, sequence=19, late=True)
    assert derived.run().comparable() == tape.derive().comparable()
    assert derived.of("bars.1m", "volume") == [1, 10, 5, 5, 10]
    tape.retract().retract("corporate")
    assert derived.run().of("bars.1m", "close") == derived.of("latest", "last_price") == [5]
    assert derived.of("results") == derived.of("shareholding") == derived.of("instruments") == []


def test_large_state_goes_in_chunks_and_comes_back():
    parts = {"small": b"abc", "large": Random(1).randbytes(2 * CHUNK_BYTES)}
    records = dict(to_records(parts))
    assert list(records) == ["0", "1", "2", MANIFEST]
    assert from_records(records) == parts


@pytest.mark.parametrize(
    "harm", [lambda r: r.pop("0"), lambda r: r.pop(MANIFEST), lambda r: r.update({"0": b"x"})]
)
def test_damaged_state_is_refused(harm):
    records = dict(to_records({"part": b"abc"}))
    harm(records)
    with pytest.raises(DataError, match="damaged"):
        from_records(records)


def test_newer_formats_are_refused():
    newer = json.dumps({"version": 99, "positions": {}}).encode()
    with pytest.raises(SetupError, match="upgrade"):
        from_records({MANIFEST: newer})
    with pytest.raises(SetupError, match="upgrade"):
        Progress.unpack(newer)


def test_input_that_is_read_again_publishes_nothing():
    tape = before_the_save()
    first = new_shard(tape, MARKETS)
    assert feed(first, MARKETS, tape)
    second = new_shard(tape, MARKETS, said=first.progress([0, 0]))
    shorter = Tape()
    shorter.records = tape.records[:5]
    assert feed(second, MARKETS, shorter) == {}
    assert second.catching_up


def test_a_record_that_is_not_avro_is_skipped():
    tape = Tape().quote("10:00", 100, 1)
    tape.records += [("fo.quote", 0, b""), ("fo.quote", 0, b"junk"), ("fo.quote", 0, tape.records[0][2][:20])]
    assert tape.quote("10:00", 101, 2).derive().of("bars.1m", "close", "volume") == [(101, 2)]


def test_a_notice_that_has_expired_is_not_waited_for():
    shard = new_shard(Tape(), MARKETS, said=Progress(applied={"fo.end-of-feed": {"fo": 0}}))
    assert shard.catching_up
    shard.work({"fo.end-of-feed": FetchedRecords(0, 2, [], [])}, {}, {})
    assert not shard.catching_up
