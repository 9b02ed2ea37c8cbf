"""A short run on three real brokers. Its timings are printed, and decide nothing."""

from itertools import cycle

import pytest

from chaos.rig.cluster import running_cluster
from chaos.rig.pipeline import settings_for
from chaos.schedule import RECEIVERS, Fault, FaultKind
from chaos.trial import run_trial
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges
from nsebus.core.provision import ensure_raw_topic, provision
from nsebus.diagnostics.doctor.findings import ConcernError
from nsebus.diagnostics.doctor.topics import check_replication
from tests.support.processes import wait_until

SEED = 1
ROUND = [
    Fault(FaultKind.FILL_DISK, RECEIVERS.index("fo")),
    Fault(FaultKind.TEAR_SPOOL, RECEIVERS.index("corporate-v1"), pick=20),
    Fault(FaultKind.CUT_EXCHANGE, RECEIVERS.index("snapshot")),
    Fault(FaultKind.KILL_DECODER, delay=1),
    Fault(FaultKind.ABORT_QUOTE),
    Fault(FaultKind.STRAY_RAW),
    Fault(FaultKind.CUT_KAFKA, delay=0.5),
]

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("brokers")) as cluster:
        yield cluster


@pytest.fixture
def cluster(brokers):
    yield brokers
    brokers.delete_topics()


def test_a_round_of_faults_on_all_five_feeds_keeps_the_promises(cluster, tmp_path):
    report = run_trial(cluster, tmp_path / "seeded", SEED, [ROUND])
    print(*report.summary(), *report.tables(), sep="\n")
    assert report.findings == []
    assert report.counts["faults"] == len(ROUND)
    assert all(report.counts.values())  # it had evidence of every kind to check


@pytest.mark.slow
def test_with_a_leader_down_offsets_still_come_and_a_new_topic_still_gets_three_replicas(cluster):
    bus = Bus(settings_for("moved", cluster.servers, kafka={"timeout_seconds": 60}))
    ensure_raw_topic(bus, "earlier", "fo")
    partition = bus.raw_topic("earlier"), 0
    before = kept_ranges(bus, [partition])
    with cluster.down([cluster.leader_of(bus.raw_topic("earlier"))]):
        assert kept_ranges(bus, [partition]) == before
        bus = Bus(parse_settings({"kafka": {"bootstrap_servers": cluster.servers, "timeout_seconds": 60}}))
        wait_until(lambda: len(bus.metadata().brokers) == 2)
        ensure_raw_topic(bus, "fo", "fo")
        assert len(bus.metadata().topics[bus.raw_topic("fo")].partitions[0].replicas) == 3
        with pytest.raises(ConcernError, match="2 of 3 replicas in sync"):
            check_replication(bus)
    wait_until(lambda: all(len(each.isrs) == 3 for each in partitions_of(bus)))
    assert wait_until(lambda: "has 3 replicas" in check_replication(bus))


def partitions_of(bus):
    return [each for topic in bus.metadata().topics.values() for each in topic.partitions.values()]


class Lagging:
    """An admin client whose every second answer comes from a broker that has heard nothing since."""

    def __init__(self, admin):
        self._admin, self._old, self._lags = admin, admin.list_topics(timeout=60), cycle([True, False])

    def list_topics(self, timeout):
        return self._old if next(self._lags) else self._admin.list_topics(timeout=timeout)

    def __getattr__(self, name):
        return getattr(self._admin, name)


@pytest.mark.slow
def test_a_broker_that_lags_does_not_unmake_new_topics(cluster):
    bus = Bus(settings_for("lagging", cluster.servers, kafka={"timeout_seconds": 60}))
    bus.admin = Lagging(bus.admin)
    assert bus.topic("fo.quote") in provision(bus)
    ensure_raw_topic(bus, "fo", "fo")
    assert [bus.sources() for _ in range(4)] == [["fo"]] * 4


@pytest.mark.slow
def test_a_deleted_topic_is_gone_in_the_end(cluster):
    ensure_raw_topic(Bus(settings_for("deleted", cluster.servers, kafka={"timeout_seconds": 60})), "fo", "fo")
    bus = Bus(settings_for("deleted", cluster.servers, kafka={"timeout_seconds": 3}))
    wait_until(bus.sources)
    topic = bus.raw_topic("fo")
    bus.admin.delete_topics([topic])[topic].result()
    wait_until(lambda: not bus.sources())
