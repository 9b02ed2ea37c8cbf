"""Checks that the prefix's topics are there, keep their records, and may be used by this user."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from confluent_kafka import KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation, ConfigEntry

from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.bus.answers import answer_of
from nsebus.bus.catalogue import MANIFEST, RAW
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import MissingRightError, check_refusal
from nsebus.bus.topic import LOSSLESS
from nsebus.core.groups import DECODERS, PROCESSORS
from nsebus.core.provision import check_partitions
from nsebus.core.topic_configs import (
    MIN_IN_SYNC,
    SAFEGUARDS,
    describe_configs,
    existing_topics,
    is_own,
    replication,
    wanted_config,
)
from nsebus.diagnostics.doctor.findings import ConcernError

_BY_FEED = ("retention.ms", "cleanup.policy")
_TOPIC_RIGHTS = {
    AclOperation.READ: "Read",
    AclOperation.WRITE: "Write",
    AclOperation.DESCRIBE_CONFIGS: "DescribeConfigs",
}


def check_topics(bus: Bus) -> str:
    if not bus.partition_counts():
        bus.check_visible(bus.topic(MANIFEST.name))
    check_partitions(bus)
    prefix = bus.topic("")
    topics = {name: topic for name, topic in bus.metadata().topics.items() if name.startswith(prefix)}
    for source in bus.settings.sources:
        if bus.raw_topic(source) not in topics:
            raise SetupError(f"the topic {bus.raw_topic(source)} is missing; run nsebus topics")
    partitions = [(name, each) for name, topic in topics.items() for each in topic.partitions.values()]
    for name, partition in partitions:
        if partition.leader < 0:
            raise UnavailableError(f"a partition of {name} has no leader; start the brokers that are down")
    return f"all {len(topics)} are there"


def check_retention(bus: Bus) -> str:
    """A topic takes the settings only when it is made."""
    settings = bus.settings
    topics = existing_topics(bus)
    configs = _configs(bus)
    inherited: list[str] = []
    altered: list[str] = []
    for topic in topics:
        is_feed_known = not topic.name.startswith(RAW) or topic.name.removeprefix(RAW) in settings.sources
        keys = (*(_BY_FEED if is_feed_known else ()), *SAFEGUARDS, *settings.kafka.topic_config)
        for key, wanted in wanted_config(topic, settings.kafka, 1).items():
            entry = configs[topic.name].get(key)
            if key in keys and entry and set(str(entry.value).split(",")) != set(wanted.split(",")):
                found = inherited if key in SAFEGUARDS and not is_own(entry) else altered
                found.append(f"{bus.topic(topic.name)} has {key}={entry.value}, not {wanted}")
    _raise_first(ConcernError, inherited, "run nsebus topics as a user with AlterConfigs")
    _raise_first(ConcernError, altered, "alter it with kafka-configs.sh, or match the [kafka] settings")
    omitted = [
        f"{bus.topic(name)} has {key}={config[key].value}, which can lose records"
        for name, config in configs.items()
        for key, safe in LOSSLESS.items()
        if key in settings.kafka.omit_topic_config and key in config and config[key].value != safe
    ]
    _raise_first(ConcernError, omitted, "change the brokers' default")
    return "the topics keep records as the settings say"


class Replicas(NamedTuple):
    """A topic's, at its worst partition."""

    topic: str
    assigned: int
    in_sync: int
    minimum: int | None
    """Its `min.insync.replicas`, if the cluster shows that."""


def check_replication(bus: Bus) -> str:
    metadata = bus.metadata()
    topics = []
    for name, config in _configs(bus).items():
        partitions = metadata.topics[bus.topic(name)].partitions.values()
        assigned = min(len(each.replicas) for each in partitions)
        in_sync = min(len(metadata.brokers.keys() & each.isrs) for each in partitions)
        minimum = int(config[MIN_IN_SYNC].value or 1) if MIN_IN_SYNC in config else None
        topics.append(Replicas(bus.topic(name), assigned, in_sync, minimum))
    return judge_replicas(topics, replication(bus))


def judge_replicas(topics: Iterable[Replicas], wanted: int) -> str:
    stopped = []
    alone = []
    behind = []
    short = []
    weak = []
    strict = []
    for name, assigned, in_sync, minimum in topics:
        has_in_sync = f"{name} has {in_sync} of {assigned} replicas in sync"
        if in_sync < min(minimum or 1, assigned):
            stopped.append(f"{has_in_sync} and {MIN_IN_SYNC}={minimum}, so it takes no writes")
        elif in_sync == 1 < assigned:
            alone.append(f"{has_in_sync}, so its newest records are on one disk")
        elif in_sync < assigned:
            behind.append(has_in_sync)
        if assigned < wanted:
            short.append(f"{name} has a replication factor of {assigned}, not {wanted}")
        if minimum is None:
            continue
        has = f"{name} has {MIN_IN_SYNC}={minimum}"
        if minimum < 2 < assigned:
            weak.append(f"{has}, so one broker's loss can lose acknowledged records")
        elif minimum > assigned or minimum == assigned > 1:
            strict.append(f"{has} and a replication factor of {assigned}, so it cannot spare a broker")
    _raise_first(UnavailableError, stopped + alone, "start the brokers that are down")
    _raise_first(ConcernError, behind, "check the brokers")
    _raise_first(ConcernError, short, "add replicas with kafka-reassign-partitions.sh")
    _raise_first(ConcernError, weak, "set it to 2 with kafka-configs.sh")
    _raise_first(ConcernError, strict, "lower it with kafka-configs.sh")
    if wanted < 3:
        return f"each topic has {wanted} of the 3 replicas that a trading day should have"
    return f"each topic has {wanted} replicas in sync, and can lose a broker"


def check_rights(bus: Bus) -> str:
    """Only a warning, since a subscriber or a receiver needs fewer than all."""
    try:
        _require_service_rights(bus)
    except MissingRightError as error:
        raise ConcernError(f"to run every service, {error}") from None
    return "this user may read and write the topics, and join the services' groups"


def _require_service_rights(bus: Bus) -> None:
    """A cluster that does not say what is allowed gives None."""
    timeout = bus.settings.kafka.timeout_seconds
    names = TopicCollection([bus.topic(topic.name) for topic in existing_topics(bus)])
    topics = bus.admin.describe_topics(names, include_authorized_operations=True, request_timeout=timeout)
    for name, answer in topics.items():
        allowed = answer_of(answer, timeout).authorized_operations or _TOPIC_RIGHTS
        lacking = [right for operation, right in _TOPIC_RIGHTS.items() if operation not in allowed]
        if lacking:
            raise MissingRightError(" and ".join(lacking), f"the topic {name}")
    groups = bus.admin.describe_consumer_groups(
        [bus.topic(DECODERS), bus.topic(PROCESSORS)],
        include_authorized_operations=True,
        request_timeout=timeout,
    )
    for name, answer in groups.items():
        try:
            allowed = answer_of(answer, timeout).authorized_operations
        except KafkaException as error:
            check_refusal(error.args[0], "Read", name)
            continue  # nobody has joined it yet
        if allowed and AclOperation.READ not in allowed:
            raise MissingRightError("Read", f"the group {name}")


def _configs(bus: Bus) -> dict[str, Mapping[str, ConfigEntry]]:
    try:
        return describe_configs(bus, existing_topics(bus))
    except KafkaException as error:
        check_refusal(error.args[0], "DescribeConfigs", bus.topic("*"))
        raise


def _raise_first(kind: type[NsebusError], faults: Sequence[str], remedy: str) -> None:
    if faults:
        raise kind(f"{faults[0]}{f' (and {len(faults) - 1} more)' * (len(faults) > 1)}; {remedy}")
