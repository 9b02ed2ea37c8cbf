"""Publishing, on the real broker and under a clock that the test moves."""

import pytest
from confluent_kafka import KafkaException, TopicPartition

from nsebus.base.errors import SetupError
from nsebus.bus.checkpoints import Checkpoint, Position
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import Progress, ShardId, read_progress
from nsebus.bus.provision import ensure_raw_topic, provision
from nsebus.bus.reading import topic_ids
from nsebus.processors.producer import ShardProducer
from nsebus.processors.rebuilding.runner import RebuildRunner
from nsebus.processors.resuming import InputChange, examine
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.task import ShardTask, TaskContext
from tests.processors.support import Tape
from tests.support.processes import committed, wait_until

SHARD = ShardId(MARKETS, 0)
QUOTES = [
    value for *_, value in Tape().quote("10:00", 1, 1).quote("10:00", 2, 2).quote("10:00", 3, 3).records
]


def own(bus, monotonic=lambda: 0, **options):
    context = TaskContext(bus, RebuildRunner(), monotonic, **options)
    return ShardTask(context, SHARD, topic_ids(bus, MARKETS.all_topics))


def put(bus, values):
    producer = bus.producer()
    for value in values:
        producer.produce(bus.topic("fo.quote"), value, partition=0)
    assert not producer.flush(60)


def expire(bus):
    for deleted in bus.admin.delete_records([TopicPartition(bus.topic("fo.quote"), 0, -1)]).values():
        deleted.result()


def deliver(task, stop):
    start = task.shard.position("fo.quote")
    ends = dict.fromkeys(MARKETS.all_topics, 0) | {"fo.quote": stop}
    task.shard.work(
        {"fo.quote": FetchedRecords(start, stop, range(start, stop), QUOTES[start:stop])}, ends, {}
    )


def closes(bus):
    return [bar["close"] for bar in committed(bus, "bars.1m")]


def test_a_change_is_published_after_a_second_and_no_sooner(bus):
    now = 0
    task = own(bus, lambda: now)
    for now, stop, expected in ((0, 1, [1]), (0.5, 2, [1]), (0.99, 3, [1]), (1, 3, [1, 3]), (9, 3, [1, 3])):
        deliver(task, stop)
        task.publish_if_due(lag=0)
        task.wait()
        assert closes(bus) == expected, now


def test_a_former_owner_is_fenced_and_its_open_work_is_passed_over(bus):
    put(bus, QUOTES)
    former = own(bus)
    deliver(former, 1)
    former.publish()
    former.wait()
    deliver(former, 2)
    died = ShardProducer(bus, SHARD)
    died.begin()
    died._producer.send_and_locate(
        [(bus.topic(MARKETS.progress.name), b"never committed", "progress", 0)] * 50
    )
    present = own(bus)
    assert read_progress(bus, [SHARD])[SHARD].positions == {"fo.quote": 1}
    assert not present.publish()
    deliver(present, 3)
    assert present.publish()
    present.wait()
    with pytest.raises(KafkaException):
        former.publish()
        former.wait()
    assert closes(bus) == [1, 3]


def published(task, stop):
    deliver(task, stop)
    assert task.publish()
    task.wait()


def test_input_that_expired_after_a_kill_is_skipped_only_when_asked_and_then_for_good(bus):
    put(bus, QUOTES[:2])
    published(own(bus), 2)
    expire(bus)
    with pytest.raises(SetupError, match=r"was processed after.*process --skip-expired"):
        own(bus)
    task = own(bus, skip_expired=True)
    assert task.publish() and task.needs_saving
    task.save()
    task.wait()
    assert own(bus).shard.position("fo.quote") == 2


def test_an_idle_shard_saves_so_that_a_kill_needs_no_input_again(bus):
    now = 0
    put(bus, QUOTES)
    task = own(bus, lambda: now)
    published(task, 3)
    assert not task.needs_saving
    now = 11
    assert task.needs_saving
    task.save()
    task.wait()
    expire(bus)
    assert not own(bus).shard.catching_up


def test_damaged_state_is_made_again_from_the_input(bus):
    put(bus, QUOTES)
    task = own(bus)
    published(task, 2)
    task.save()
    task.wait()
    name = bus.topic(MARKETS.state.name)
    bus.admin.delete_topics([name])[name].result()
    wait_until(lambda: MARKETS.state.name not in bus.partition_counts())
    provision(bus)
    published(own(bus), 3)
    assert closes(bus) == [2, 3]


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


def test_an_unknown_schema_is_a_stray_unless_a_newer_decoder_has_announced_it(make_bus, monkeypatch, caplog):
    def work(bus):
        values, task = [b"\0\0\0\x01\xf4" + QUOTES[0][5:], QUOTES[1]], own(bus)
        ends = dict.fromkeys(MARKETS.all_topics, 0) | {"fo.quote": 2}
        task.shard.work({"fo.quote": FetchedRecords(0, 2, [0, 1], values)}, ends, {})
        task.publish()
        task.wait()

    work(bus := make_bus(partitions=1))
    assert closes(bus) == [2]
    assert f"offset 0 of {bus.topic('fo.quote')}, partition 0" in caplog.text
    ensure_raw_topic(bus, "fo", "fo")
    with monkeypatch.context() as newer:
        newer.setattr("nsebus.bus.checkpoints._newest_schema", lambda: 500)
        producer = bus.producer()
        producer.produce(bus.topic("internal.checkpoints"), Checkpoint(Position(), b"").pack(), "fo")
        producer.flush(60)
    put(bus, QUOTES)
    with pytest.raises(SetupError, match="upgrade this processor"):
        work(Bus(bus.settings))
