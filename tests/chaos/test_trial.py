"""A short run on three real brokers. Its timings are printed, and decide nothing."""

from itertools import cycle

import pytest

from chaos.checker import Kind
from chaos.rig.cluster import running_cluster
from chaos.rig.pipeline import settings_for
from chaos.schedule import Blow, Fault, schedule
from chaos.trial import run_trial
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import ensure_raw_topic, provision
from nsebus.bus.reading import kept_ranges
from tests.support.processes import wait_until

SEED, FAULTS = 1604, 7  # two rounds with a full disk, a torn spool, a killed and a paused decoder, and a cut

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("brokers")) as cluster:
        yield cluster


@pytest.fixture
def cluster(brokers):
    yield brokers
    brokers.delete_topics()


def test_a_seeded_run_keeps_the_promises(cluster, tmp_path):
    report = run_trial(cluster, tmp_path / "seeded", SEED, schedule(SEED, FAULTS))
    print(*report.lines(), sep="\n")
    assert report.findings == []
    assert report.counts["faults"] == FAULTS
    assert all(report.counts.values())  # it had evidence of every kind to check


def test_the_checker_fails_a_receiver_that_forgets_its_spool(cluster, tmp_path):
    report = run_trial(cluster, tmp_path / "forgetful", SEED, [[Blow(Fault.KILL_RECEIVER)]], without="spool")
    assert {finding.kind for finding in report.findings} == {Kind.LOST}


def test_offsets_come_from_a_partitions_new_leader(cluster):
    bus = Bus(settings_for("moved", cluster.servers, kafka={"timeout_seconds": 60}))
    ensure_raw_topic(bus, "fo", "fo")
    partition = bus.raw_topic("fo"), 0
    before = kept_ranges(bus, [partition])
    with cluster.down([cluster.leader_of(bus.raw_topic("fo"))]):
        assert kept_ranges(bus, [partition]) == before


class Lagging:
    """An admin client whose every second answer comes from a broker that has heard nothing since."""

    def __init__(self, admin):
        self._admin, self._old, self._lags = admin, admin.list_topics(timeout=60), cycle([True, False])

    def list_topics(self, timeout):
        return self._old if next(self._lags) else self._admin.list_topics(timeout=timeout)

    def __getattr__(self, name):
        return getattr(self._admin, name)


def test_a_broker_that_lags_does_not_unmake_new_topics(cluster):
    bus = Bus(settings_for("lagging", cluster.servers, kafka={"timeout_seconds": 60}))
    bus.admin = Lagging(bus.admin)
    assert bus.topic("fo.quote") in provision(bus)
    ensure_raw_topic(bus, "fo", "fo")
    assert [bus.sources() for _ in range(4)] == [["fo"]] * 4


def test_a_deleted_topic_is_gone_in_the_end(cluster):
    ensure_raw_topic(Bus(settings_for("deleted", cluster.servers, kafka={"timeout_seconds": 60})), "fo", "fo")
    bus = Bus(settings_for("deleted", cluster.servers, kafka={"timeout_seconds": 3}))
    wait_until(bus.sources)
    topic = bus.raw_topic("fo")
    bus.admin.delete_topics([topic])[topic].result()
    wait_until(lambda: not bus.sources())
