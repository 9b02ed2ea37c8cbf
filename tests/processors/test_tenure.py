"""Publishing, on the real broker and under a clock that the test moves."""

import pytest
from confluent_kafka import KafkaException

from nsebus.bus.derived.internal import MARKETS
from nsebus.bus.progress import ShardId, read_progress
from nsebus.processors.publisher import Publisher, derived_writers
from nsebus.processors.shard import Batch
from nsebus.processors.tenure import Tenure
from tests.processors.support import Tape
from tests.support.processes import committed

SHARD = ShardId(MARKETS, 0)
QUOTES = [
    value for *_, value in Tape().quote("10:00", 1, 1).quote("10:00", 2, 2).quote("10:00", 3, 3).records
]


def deliver(tenure, stop):
    start = tenure.shard.position("fo.quote")
    ends = dict.fromkeys(MARKETS.all_topics, 0) | {"fo.quote": stop}
    tenure.shard.work({"fo.quote": Batch(start, stop, range(start, stop), QUOTES[start:stop])}, ends, {})


def closes(bus):
    return [bar["close"] for bar in committed(bus, "bars.1m")]


def test_a_change_is_published_after_a_second_and_no_sooner(bus):
    now = 0
    tenure = Tenure(bus, SHARD, derived_writers(bus), lambda: now)
    for now, stop, published in ((0, 1, [1]), (0.5, 2, [1]), (0.99, 3, [1]), (1, 3, [1, 3]), (9, 3, [1, 3])):
        deliver(tenure, stop)
        tenure.publish_if_due()
        tenure.wait()
        assert closes(bus) == published, now


def test_a_former_owner_is_fenced_and_its_open_work_is_passed_over(bus):
    writers = derived_writers(bus)
    former = Tenure(bus, SHARD, writers, lambda: 0)
    deliver(former, 1)
    former.publish()
    former.wait()
    deliver(former, 2)
    died = Publisher(bus, SHARD, writers)
    died.begin()
    for _ in range(20):
        died._produce(MARKETS.progress.name, "progress", b"never committed")
    died._flush()
    present = Tenure(bus, SHARD, writers, lambda: 0)
    assert read_progress(bus, [SHARD])[SHARD].positions == {"fo.quote": 1}
    assert not present.publish()
    deliver(present, 3)
    assert present.publish()
    present.wait()
    with pytest.raises(KafkaException):
        former.publish()
        former.wait()
    assert closes(bus) == [1, 3]
