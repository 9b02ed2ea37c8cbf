"""Loading, publishing and saving: first with lists for topics, and then by a worker on the real broker."""

from contextlib import closing

import pytest

from nsebus.base.errors import SetupError
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.cluster import Bus
from nsebus.core.jobs import MARKETS
from nsebus.core.progress import Progress, unprocessed
from nsebus.core.provision import ensure_raw_topic
from nsebus.processors.task import SAVE_IDLE_SECONDS, InputChange, examine
from nsebus.processors.worker import ProcessorWorker
from nsebus.runtime.service import Lifecycle
from tests.processors.support import Tape
from tests.support.processes import committed, wait_until


def two_quotes():
    """The tape, what is derived from it, and its markets shard."""
    tape = Tape().quote("10:00", 1, 1).quote("10:00", 2, 2)
    derived = tape.derive()
    return tape, derived, derived.shards[0]


def test_a_change_is_published_after_a_second_and_no_sooner():
    tape, derived, shard = two_quotes()
    closes = []
    for price in range(3, 12):
        tape.quote("10:00", price, price)
        shard.now -= 0.75  # each step adds a second
        derived.step(shard)
        closes += derived.of("bars.1m", "close")
    assert closes[-6:] == [6, 6, 6, 6, 10, 10]


def test_input_that_expired_after_a_kill_is_skipped_only_when_asked_and_then_for_good():
    _, derived, shard = two_quotes()
    shard.expired["fo.quote"] = 2
    with pytest.raises(SetupError, match=r"was processed after.*process --skip-expired"):
        shard.crash()
    shard.crash(skip_expired=True)
    derived.step(shard)
    shard.crash()
    assert shard.shard.position("fo.quote") == 2


def test_an_idle_shard_saves_so_that_a_kill_needs_no_input_again():
    _, derived, shard = two_quotes()
    assert not shard.logs[MARKETS.state.name]
    shard.now += SAVE_IDLE_SECONDS
    derived.step(shard)
    shard.expired["fo.quote"] = 2
    shard.crash()
    assert not shard.shard.catching_up


def test_damaged_state_is_made_again_from_the_input():
    tape, derived, shard = two_quotes()
    shard.save()
    shard.expired[MARKETS.state.name] = 1
    shard.crash()
    tape.quote("10:00", 3, 3)
    assert derived.run().of("bars.1m", "open", "close", "volume") == [(1, 3, 3)]


@pytest.mark.parametrize(
    ("saved_at", "said", "kept", "finding"),
    [
        (5, Progress({"t": 9}), range(5, 20), None),
        (None, Progress(), range(5, 20), InputChange.NOTHING_LOST),
        (3, Progress({"t": 5}, {"t": {"fo": 2}}), range(5, 20), InputChange.NOTHING_LOST),
        (3, Progress({"t": 5}, {"t": {"fo": 3}}), range(5, 20), InputChange.UNSAVED),
        (3, Progress({"t": 4}), range(5, 20), InputChange.UNPROCESSED),
        (0, Progress({"t": 9}), range(4), InputChange.REMADE),
        (5, Progress({"t": 9}, topic_ids={"t": "old"}), range(20), InputChange.REMADE),
    ],
)
def test_where_an_input_is_taken_up(saved_at, said, kept, finding):
    assert examine("t", saved_at, said, "new", kept) is finding


def put(bus, records):
    producer = bus.producer()
    for topic, partition, value in records:
        producer.produce(bus.topic(topic), value, partition=partition)
    assert not producer.flush(60)


def work(bus):
    """Until all is published."""

    def step():
        if fetch := worker.fetch():
            worker.process(fetch)
        return not any(unprocessed(bus).values())

    with closing(ProcessorWorker(bus, Lifecycle(), "test")) as worker:
        wait_until(step)


def test_an_unknown_schema_is_a_stray_unless_a_newer_decoder_has_announced_it(make_bus, monkeypatch, caplog):
    bus = make_bus(partitions=1)
    [quote] = Tape().quote("10:00", 2, 2).records
    unknown = "fo.quote", 0, b"\0\0\0\x01\xf4" + quote[2][5:]
    put(bus, [unknown, quote])
    work(bus)
    assert [bar["close"] for bar in committed(bus, "bars.1m")] == [2]
    assert f"offset 0 of {bus.topic('fo.quote')}, partition 0" in caplog.text
    ensure_raw_topic(bus, "fo", "fo")
    with monkeypatch.context() as newer:
        newer.setattr("nsebus.bus.checkpoints._newest_schema", lambda: 500)
        producer = bus.producer()
        producer.produce(bus.topic("internal.checkpoints"), Checkpoint(Position(), b"").pack(), "fo")
        producer.flush(60)
    put(bus, [unknown])
    with pytest.raises(SetupError, match="upgrade this processor"):
        work(Bus(bus.settings))


def test_a_record_larger_than_its_topic_takes_is_published_once_the_limit_may_be_raised(make_bus):
    bus = make_bus(partitions=1, kafka={"omit_topic_config": ["max.message.bytes"]})
    tape = Tape().add("corporate.result", result_id=1, symbol="ACME")
    for letter in "ABC":
        tape.add("corporate.segment", result_id=1, primary_segment=letter * 700_000)
    put(bus, tape.records)
    with pytest.raises(SetupError, match=r"results needs a max\.message\.bytes of 21.*stop naming it"):
        work(bus)
    kafka = bus.settings.kafka.model_copy(update={"omit_topic_config": []})
    work(Bus(bus.settings.model_copy(update={"kafka": kafka})))
    assert len(committed(bus, "results")[-1]["segments"]) == 3
