"""The replication and configs that a prefix's topics should have, and those that they do have."""

import logging
from collections.abc import Iterable, Mapping

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, ConfigSource
from confluent_kafka.cimpl import NewTopic

from nsebus.base.errors import SetupError
from nsebus.base.settings.cluster import Kafka
from nsebus.bus.answers import answer_of
from nsebus.bus.catalogue import MANIFEST, RAW, catalogue, raw_topic
from nsebus.bus.cluster import Bus
from nsebus.bus.topic import LOSSLESS, Topic

log = logging.getLogger(__name__)

MIN_IN_SYNC = "min.insync.replicas"
SAFEGUARDS = (*LOSSLESS, "delete.retention.ms")
"""The configs that can lose data if they are inherited from the brokers, and that older topics may lack."""
_MOST_REPLICAS = 3
_LARGEST_BATCH = "max.message.bytes"
_BATCH_MARGIN_BYTES = 50_000


def replication(bus: Bus) -> int:
    """For a new topic. Brokers that are down count, or a topic made in an outage would stay short."""
    if bus.settings.kafka.replication:
        return bus.settings.kafka.replication
    metadata = bus.metadata()
    partitions = [each for topic in metadata.topics.values() for each in topic.partitions.values()]
    known = len({*metadata.brokers, *(broker for each in partitions for broker in each.replicas)})
    replicas = min(known, _MOST_REPLICAS)
    while replicas < _MOST_REPLICAS and _can_place(bus, replicas + 1):
        replicas += 1
    return replicas


def _can_place(bus: Bus, replicas: int) -> bool:
    """KRaft places replicas on every registered broker, whether or not it is up. This makes nothing."""
    trial = NewTopic(bus.topic(f"{MANIFEST.name}-trial"), 1, replicas)
    timeout = bus.settings.kafka.timeout_seconds
    try:
        answers = bus.admin.create_topics([trial], validate_only=True, request_timeout=timeout)
        answer_of(answers[trial.topic], timeout)
    except KafkaException as error:
        if error.args[0].code() == KafkaError._TIMED_OUT:
            raise
        return False
    return True


def min_in_sync(replicas: int) -> int:
    return 2 if replicas >= _MOST_REPLICAS else 1


def wanted_config(topic: Topic, kafka: Kafka, replicas: int) -> dict[str, str]:
    overrides = {
        key: str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in kafka.topic_config.items()
    }
    config = {MIN_IN_SYNC: str(min_in_sync(replicas)), **topic.config(kafka.retention), **overrides}
    return {key: value for key, value in config.items() if key not in kafka.omit_topic_config}


def durability(kafka: Kafka, replicas: int) -> dict[str, str]:
    """The configs of a topic that Faust makes, which chooses the cleanup policy and retention itself."""
    config = wanted_config(MANIFEST, kafka, replicas)
    return {key: config[key] for key in (MIN_IN_SYNC, *SAFEGUARDS, *kafka.topic_config) if key in config}


def existing_topics(bus: Bus) -> list[Topic]:
    """A raw topic whose source is not in the settings may be of any feed, so its `days` mean nothing."""
    settings, present = bus.settings, bus.partition_counts()
    raw = [
        raw_topic(name, settings.sources[name].feed)
        if name in settings.sources
        else Topic(RAW + name, "none")
        for name in bus.sources()
    ]
    return [*(topic for topic in catalogue(settings).values() if topic.name in present), *raw]


def describe_configs(bus: Bus, topics: Iterable[Topic]) -> dict[str, Mapping[str, ConfigEntry]]:
    """By each topic's name without the prefix."""
    resources = {topic.name: ConfigResource("topic", bus.topic(topic.name)) for topic in topics}
    if not resources:
        return {}
    timeout = bus.settings.kafka.timeout_seconds
    answers = bus.admin.describe_configs(list(resources.values()), request_timeout=timeout)
    return {name: answer_of(answers[resource], timeout) for name, resource in resources.items()}


def add_safeguards(bus: Bus, topics: Iterable[Topic]) -> None:
    """Sets those that a topic inherits. A value that someone set on the topic itself is left alone.

    A refusal is only logged, since the topics work without them, and `doctor` says what they risk."""
    kafka, by_name = bus.settings.kafka, {topic.name: topic for topic in topics}
    try:
        changes = []
        for name, present in describe_configs(bus, by_name.values()).items():
            entries = [
                ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
                for key, value in wanted_config(by_name[name], kafka, 1).items()
                if key in SAFEGUARDS and key in present and not is_own(present[key])
            ]
            if entries:
                changes.append(ConfigResource("topic", bus.topic(name), incremental_configs=entries))
        if changes:
            answers = bus.admin.incremental_alter_configs(changes, request_timeout=kafka.timeout_seconds)
            for answer in answers.values():
                answer_of(answer, kafka.timeout_seconds)
    except KafkaException as error:
        log.warning(
            "could not see to it that the topics have their own %s (%s); "
            "grant DescribeConfigs and AlterConfigs, or set kafka.omit_topic_config",
            ", ".join(SAFEGUARDS),
            error.args[0].str(),
        )


def allow_records_of(bus: Bus, topic: str, size: int) -> None:
    """Raises the topic's `max.message.bytes` if it is too low, unless the settings fix it."""
    kafka = bus.settings.kafka
    needed = size + _BATCH_MARGIN_BYTES
    entry = ConfigEntry(_LARGEST_BATCH, str(needed), incremental_operation=AlterConfigOpType.SET)
    change = ConfigResource("topic", bus.topic(topic), incremental_configs=[entry])
    lack = f"a record of {bus.topic(topic)} needs a {_LARGEST_BATCH} of {needed}"
    try:
        if int(describe_configs(bus, [Topic(topic, "")])[topic][_LARGEST_BATCH].value or 0) >= needed:
            return
        if _LARGEST_BATCH in (*kafka.topic_config, *kafka.omit_topic_config):
            raise SetupError(f"{lack}; raise it on the topic, or stop naming it under [kafka]")
        answers = bus.admin.incremental_alter_configs([change], request_timeout=kafka.timeout_seconds)
        answer_of(answers[change], kafka.timeout_seconds)
    except KafkaException as error:
        if error.args[0].code() == KafkaError._TIMED_OUT:
            raise
        refusal = f"{lack}, and Kafka says {error.args[0].str()}"
        raise SetupError(f"{refusal}; grant DescribeConfigs and AlterConfigs, or have it raised") from None


def is_own(entry: ConfigEntry) -> bool:
    return ConfigSource(entry.source) is ConfigSource.DYNAMIC_TOPIC_CONFIG
