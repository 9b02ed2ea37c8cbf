"""A transaction that stays open is named, with its partition, by `status`, `doctor` and the metric."""

import pytest
from prometheus_client import REGISTRY

from nsebus.base.clock import MINUTE, now
from nsebus.base.errors import UnavailableError
from nsebus.core import stable_offsets
from nsebus.core.hanging import hanging_transactions
from nsebus.diagnostics.doctor.cluster import check_transactions
from nsebus.diagnostics.status.gathering import gather
from nsebus.diagnostics.status.problems import problems_in
from tests.support.processes import wait_until


def test_an_old_open_transaction_is_named_until_it_ends_and_a_young_one_is_not(bus, monkeypatch):
    monkeypatch.setattr(stable_offsets, "_WATCH_SECONDS", 0.05)
    monkeypatch.setattr(stable_offsets, "_CONFIRM_SECONDS", 0.05)
    topic = bus.topic("internal.checkpoints")
    producer = bus.producer({"transactional.id": bus.topic("slow"), "transaction.timeout.ms": 600_000})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, b"old", b"fo", 1, timestamp=(now() - 2 * MINUTE) // 1000)
    producer.produce(topic, b"young", b"fo", 2, timestamp=(now() + 2 * MINUTE) // 1000)
    assert not producer.flush(60)

    def metric():
        return REGISTRY.get_sample_value("nsebus_stuck_partition_seconds", {"topic": topic, "partition": "1"})

    named = f"stuck on {topic} partition 1 at offset 0, behind"
    assert named in problems_in(gather(bus))[0]
    with pytest.raises(UnavailableError, match=named):
        check_transactions(bus)
    assert hanging_transactions(bus) == {}  # its producer is alive, so it is not for nsebus to end
    with stable_offsets.watching_stable_offsets(bus):
        assert wait_until(metric) >= 120
        producer.abort_transaction(60)
        wait_until(lambda: not stable_offsets.stuck_partitions(bus) and metric() is None)
