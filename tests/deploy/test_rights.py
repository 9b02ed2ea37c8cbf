"""The rights in docs/deploying.md, against Kafka's StandardAuthorizer."""

import re
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest
from confluent_kafka import KafkaError, TopicPartition
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from nsebus.base.clock import now
from nsebus.base.errors import SetupError
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, Receipt
from nsebus.client import subscribe
from nsebus.core import hanging
from nsebus.core.provision import ensure_raw_topic, provision
from nsebus.diagnostics.doctor.cluster import examine_cluster
from nsebus.diagnostics.doctor.findings import Outcome
from nsebus.simulator.days.catalogue import Size, make_day
from tests.deploy.secured import KAFKA_PASSWORD, LIMITED_USERS
from tests.faust_kit.test_workers import ROOT, lag, worker
from tests.support.processes import wait_until
from tests.support.records import publish, publish_raw
from tests.support.simulated import FRIDAY

PAGE = (Path(__file__).parents[2] / "docs/deploying.md").read_text()
ROWS = re.findall(r"(?m)^\| (\w+) \| (Allow|Deny) \| ([\w ]+) \| `(.+)` \| (.+) \|$", PAGE)
RIGHTS = [(*row, operation) for *row, operations in ROWS for operation in operations.split(", ")]
RESOURCES = {
    "Topic": ResourceType.TOPIC,
    "Group": ResourceType.GROUP,
    "Transactional id": ResourceType.TRANSACTIONAL_ID,
    "Cluster": ResourceType.BROKER,
}
UNUSED_USERS = iter(LIMITED_USERS)


@pytest.fixture(autouse=True)
def password(home, monkeypatch):
    monkeypatch.setenv("NSEBUS_KAFKA_PASSWORD", KAFKA_PASSWORD)


def binding(user, permission, resource, name, operation):
    return AclBinding(
        RESOURCES[resource],
        name.removesuffix("*"),
        ResourcePatternType.PREFIXED if name.endswith("*") else ResourcePatternType.LITERAL,
        f"User:{user}",
        "*",
        AclOperation[re.sub("(?<=.)([A-Z])", r"_\1", operation).upper()],
        AclPermissionType[permission.upper()],
    )


@pytest.fixture(scope="module")
def user_of(cluster):
    """Gives the bus of a new user with a role's documented rights, but for those left out."""
    admin = Bus(parse_settings({"kafka": {"bootstrap_servers": cluster.open}})).admin

    def grant(role, without=()):
        user = next(UNUSED_USERS)
        roles = {role, "Subscriber"} if role in ("Gateway", "Stream") else {role}
        rights = [each[1:] for each in RIGHTS if each[0] in roles and f"{each[2]} {each[4]}" not in without]
        assert rights
        for made in admin.create_acls([binding(user, *right) for right in rights]).values():
            made.result()
        anything = (ResourceType.ANY, None, ResourcePatternType.ANY)
        its = AclBindingFilter(*anything, f"User:{user}", None, AclOperation.ANY, AclPermissionType.ANY)
        wait_until(lambda: len(admin.describe_acls(its).result()) == len(rights))
        login = {"bootstrap_servers": cluster.sasl, "sasl_mechanism": "PLAIN", "user": user}
        tls = {"tls": True, "ca_file": str(cluster.certificates.authority), "timeout_seconds": 60}
        return Bus(parse_settings({"partitions": 1, "kafka": login | tls}))

    return grant


def test_the_documented_rights_are_enough(user_of, nsebus, tmp_path):
    bus, subscriber = user_of("Services"), user_of("Subscriber")
    day = make_day("fo", FRIDAY, 0, Size(contracts=5, quotes=50, securities=5, companies=1, minutes=2))
    (tmp_path / "fo.bin").write_bytes(day.capture)
    provision(bus)
    services = [nsebus.start(command, bus=bus) for command in ("decode", "process")]

    for command in (
        f"ingest fo.bin --feed fo --date {FRIDAY} --wait",
        "status",
        f"reconcile --date {FRIDAY}",
    ):
        done = nsebus.run(*command.split(), bus=bus)
        assert (done.returncode, "uthoriz" in done.stderr) == (0, False), done.stderr + done.stdout

    assert [each for each in examine_cluster(bus.settings) if each.outcome is not Outcome.OK] == []
    for options in ({}, {"group": "my-group"}, {"start": f"{FRIDAY}T00:00"}):
        options = {"start": "start", "end": "end", "settings": subscriber.settings} | options
        with subscribe("bars.1d", **options) as bars:
            assert {bar.instrument for bar in bars} == day.traded.keys()
    with worker(user_of("Stream"), ROOT / "examples/vwap_alert.py") as app:
        wait_until(lambda: app.poll() is not None or not lag(bus, "vwap", "fo.quote"), 180)
        assert app.poll() is None
    with subscribe("alerts.vwap", settings=subscriber.settings, end="end") as alerts:
        assert all(alert.side != "near" for alert in alerts)
    assert nsebus.run("status", bus=user_of("Gateway")).returncode == 0
    assert not any("uthoriz" in service.log.read_text() for service in services)


@pytest.mark.parametrize("role", ["Subscriber", "Gateway", "Stream"])
def test_only_the_services_can_read_a_raw_topic(user_of, role):
    services = user_of("Services")
    ensure_raw_topic(services, "fo", "fo")
    publish_raw(services, "fo", [Raw(Receipt("fo", FRIDAY, now(), role), b"private")])
    with closing(user_of(role).consumer({"group.id": "my-group"})) as consumer:
        consumer.assign([TopicPartition(services.raw_topic("fo"), 0, 0)])
        assert consumer.poll(60).error().code() == KafkaError.TOPIC_AUTHORIZATION_FAILED


def test_a_subscriber_is_told_which_right_it_lacks(user_of):
    provision(services := user_of("Services"))
    publish(services, "fo.open-interest", [{"sequence": 1}])
    subscriber = user_of("Subscriber")
    for bus, group, lacking in (
        (subscriber, "another-group", "Read on the group another-group"),
        (user_of("Subscriber", ["Topic Read"]), None, "Read on the topic nse.fo.open-interest"),
        (user_of("Services", ["Topic Read"]), None, "Read on the topic nse.fo.open-interest"),
    ):
        with (
            pytest.raises(SetupError, match=f"lacks {lacking};"),
            subscribe("fo.open-interest", start="start", settings=bus.settings, group=group) as records,
        ):
            records.poll(60)


def test_a_service_user_can_look_for_hanging_transactions_but_not_finish_them(user_of):
    bus = user_of("Services")
    provision(bus)
    assert hanging.hanging_transactions(bus) == {}
    with pytest.raises(SetupError, match="lacks Alter on the cluster"):
        hanging.finish(bus, {hanging.OpenTransaction(bus.topic("fo.quote"), 0, 0, 7, 0, 0, 0): "aborted"})


@pytest.mark.parametrize(
    ("right", "said", "commands"),
    [
        ("Group Read", "(Read|Describe) on the group nse.", ["decode", "process", "status"]),
        ("Transactional id Write", "Write on the transactional id nse.", ["decode", "process"]),
        ("Topic Write", "Write on the topic nse.", ["decode", "ingest fo.bin --feed fo --date 2024-11-28"]),
        ("Topic DescribeConfigs", "DescribeConfigs on the topic nse.", ["doctor"]),
    ],
)
def test_a_service_is_told_which_right_it_lacks(user_of, nsebus, right, said, commands):
    provision(services := user_of("Services"))
    ensure_raw_topic(services, "fo", "fo")
    publish_raw(services, "fo", [Raw(Receipt("fo", FRIDAY, now(), right), b"a dead letter")])
    small = Size(contracts=1, quotes=5, securities=1, companies=1, minutes=1)
    Path("fo.bin").write_bytes(make_day("fo", date(2024, 11, 28), 0, small).capture)
    implying = ["Topic AlterConfigs"] * (right == "Topic DescribeConfigs")  # it implies that right
    bus = user_of("Services", [right, *implying])
    for process in [nsebus.start(*command.split(), bus=bus) for command in commands]:
        process.wait(180)
        assert re.search(f"lacks {said}", " ".join(process.log.read_text().split()))
