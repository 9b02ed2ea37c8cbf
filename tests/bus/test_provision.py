import json
import uuid

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.catalogue import MANIFEST
from nsebus.bus.cluster import Bus
from nsebus.bus.topic import Topic
from nsebus.core.manifest import check_manifest, write_manifest
from nsebus.core.provision import create_topics, ensure_raw_topic, provision
from nsebus.core.topic_configs import SAFEGUARDS, describe_configs, is_own
from nsebus.diagnostics.doctor.findings import ConcernError
from nsebus.diagnostics.doctor.topics import check_replication, check_retention
from tests.support.processes import wait_until

JUNK = [b"\0junk", None, b"[]", b'{"version": 1}', b'{"version": "2"}', b"[" * 100_000]


def with_kafka(bus, **kafka):
    data = bus.settings.model_dump(exclude_unset=True)
    return Bus(parse_settings(data | {"kafka": data["kafka"] | kafka}))


def own_config(bus, name):
    config = describe_configs(bus, [Topic(name, "")])[name]
    return {key: entry.value for key, entry in config.items() if is_own(entry)}


def alter(bus, name, key, value):
    entry = ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", bus.topic(name), incremental_configs=[entry])
    bus.admin.incremental_alter_configs([resource])[resource].result()
    wait_until(lambda: own_config(bus, name).get(key) == value)


@pytest.fixture
def bare(kafka):
    """A prefix with only its manifest's topic."""
    kafka = {"bootstrap_servers": kafka, "timeout_seconds": 30}
    bus = Bus(parse_settings({"prefix": f"t{uuid.uuid4().hex[:8]}", "kafka": kafka}))
    create_topics(bus, [MANIFEST])
    yield bus
    for deleted in bus.admin.delete_topics([bus.topic(name) for name in bus.partition_counts()]).values():
        deleted.exception()


def add_to_manifest(bus, *values):
    producer = bus.producer()
    for value in values:
        producer.produce(bus.topic(MANIFEST.name), value, b"other")
    assert not producer.flush(60)


def test_junk_before_and_after_the_manifest_is_named_and_passed_over(bare, caplog):
    add_to_manifest(bare, *JUNK)
    with pytest.raises(SetupError, match="run nsebus topics"):
        check_manifest(bare)
    write_manifest(bare)
    add_to_manifest(bare, b'{"version": 3, "application": "other"}')
    check_manifest(bare)
    for offset in (0, 5, 7):
        assert f"offset {offset} of {bare.topic(MANIFEST.name)}, partition 0" in caplog.text


@pytest.mark.parametrize("is_first", [True, False])
def test_a_newer_releases_manifest_is_refused(bare, is_first):
    add_to_manifest(bare, b"junk")
    if not is_first:
        write_manifest(bare)
    add_to_manifest(bare, json.dumps({"version": 2} | ({} if is_first else {"partitions": 8})).encode())
    with pytest.raises(SetupError, match=r"newer nsebus.*upgrade"):
        provision(bare)


def test_topics_made_without_the_safeguards_get_them_and_doctor_checks_them(make_bus):
    old = make_bus(partitions=1, kafka={"omit_topic_config": SAFEGUARDS})
    ensure_raw_topic(old, "loaded", "corporate-v1")
    bus = with_kafka(old, omit_topic_config=[])
    assert not own_config(bus, "latest").keys() & set(SAFEGUARDS)
    with pytest.raises(ConcernError, match=r"delete.retention.ms=86400000, not 604800000.*run nsebus topics"):
        check_retention(bus)
    alter(bus, "gap", "retention.bytes", "5000000")

    provision(bus)

    wait_until(lambda: all("retention.bytes" in own_config(bus, name) for name in ("raw.loaded", "latest")))
    assert [own_config(bus, "latest")[key] for key in SAFEGUARDS] == ["-1", "false", "604800000"]
    assert [own_config(bus, "raw.loaded").get(key) for key in SAFEGUARDS] == ["-1", "false", None]
    wait_until(lambda: "delete.retention.ms" in own_config(bus, "results"))
    with pytest.raises(ConcernError, match=r"gap has retention.bytes=5000000, not -1; alter it"):
        check_retention(bus)

    assert "has 1 of the 3 replicas" in check_replication(bus)
    with pytest.raises(ConcernError, match="replication factor of 1, not 3"):
        check_replication(with_kafka(bus, replication=3))
    alter(bus, "gap", "min.insync.replicas", "2")
    with pytest.raises(ConcernError, match=r"gap has min.insync.replicas=2 and a replication factor of 1"):
        check_replication(bus)


def test_settings_override_a_topic_config_and_a_refused_one_is_named(bare):
    changed = with_kafka(bare, topic_config={"segment.ms": 7200000, "preallocate": False})
    ensure_raw_topic(changed, "a", "fo")
    config = own_config(bare, "raw.a")
    assert (config["segment.ms"], config["preallocate"], config["retention.bytes"]) == (
        "7200000",
        "false",
        "-1",
    )
    with pytest.raises(SetupError, match=r"no\.such.*kafka\.omit_topic_config"):
        ensure_raw_topic(with_kafka(bare, topic_config={"no.such": 1}), "b", "fo")
    with pytest.raises(SetupError, match=r"cleanup\.policy"):
        with_kafka(bare, omit_topic_config=["cleanup.policy"])
