"""Makes a prefix's topics, and holds every service to the settings that they were made with."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.cimpl import NewTopic

from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.settings import Feed
from nsebus.base.waiting import wait_for
from nsebus.bus.answers import answer_of
from nsebus.bus.catalogue import MANIFEST, catalogue, raw_topic
from nsebus.bus.cluster import Bus
from nsebus.bus.rights import check_refusal
from nsebus.bus.topic import Topic
from nsebus.core.manifest import check_manifest, read_manifest, write_manifest
from nsebus.core.topic_configs import add_safeguards, existing_topics, replication, wanted_config

_CREATE_SECONDS = 60


def provision(bus: Bus) -> list[str]:
    """Makes whatever is missing, and gives its names. Safe to run from many services at once."""
    settings = bus.settings
    topics = catalogue(settings)
    older = existing_topics(bus)
    made = create_topics(bus, [MANIFEST])
    if read_manifest(bus) is None:
        write_manifest(bus)
    check_manifest(bus)
    raw = [raw_topic(name, source.feed) for name, source in settings.sources.items()]
    made += create_topics(bus, [*topics.values(), *raw])
    check_partitions(bus)
    add_safeguards(bus, older)
    for topic in topics.values():
        if topic.schema:
            bus.schemas.id_of(topic.name)
    return made


def ensure_raw_topic(bus: Bus, source: str, feed: Feed) -> None:
    create_topics(bus, [raw_topic(source, feed)])


def check_partitions(bus: Bus) -> None:
    counts = bus.partition_counts()
    wanted = {name: _partitions(bus, topic) for name, topic in catalogue(bus.settings).items()}
    wanted |= {name: 1 for name in counts if name.startswith("raw.")}
    for name, count in wanted.items():
        if name not in counts:
            raise SetupError(f"the topic {bus.topic(name)} is missing; run nsebus topics")
        if counts[name] != count:
            raise SetupError(
                f"{bus.topic(name)} has {counts[name]} partitions, not {count}; "
                "move to a new prefix with nsebus restore --from"
            )


def create_topics(bus: Bus, topics: Iterable[Topic]) -> list[str]:
    """Makes those that are missing, and gives their full names."""
    present = bus.partition_counts()
    missing = {bus.topic(topic.name): topic for topic in topics if topic.name not in present}
    if not missing:
        return []
    replicas = replication(bus)
    kafka = bus.settings.kafka
    requests = [
        NewTopic(name, _partitions(bus, topic), replicas, config=wanted_config(topic, kafka, replicas))
        for name, topic in missing.items()
    ]
    for name, outcome in bus.admin.create_topics(requests, operation_timeout=_CREATE_SECONDS).items():
        try:
            answer_of(outcome, _CREATE_SECONDS + kafka.timeout_seconds)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                bus.check_visible(name)
                check_refusal(error.args[0], "Create", name)
                raise _not_made(bus, name, error.args[0]) from None
    if not wait_for(
        lambda: bus.metadata().topics.keys() >= missing.keys(),
        _CREATE_SECONDS,
        check=lambda: bus.check_visible(min(missing)),
    ):
        raise UnavailableError("Kafka is slow to make the topics; run nsebus topics again")
    return list(missing)


def _partitions(bus: Bus, topic: Topic) -> int:
    return bus.settings.partitions if topic.partitioned else 1


def _not_made(bus: Bus, name: str, error: KafkaError) -> NsebusError:
    refusal = f"Kafka refused to make {name}: {error.str().rstrip('.')}"
    if error.code() == KafkaError.INVALID_REPLICATION_FACTOR:
        kind = SetupError if bus.settings.kafka.replication else UnavailableError
        return kind(f"{refusal}; start the brokers that are down, or check kafka.replication")
    if error.code() in (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION):
        return SetupError(
            f"{refusal}; change that config in kafka.topic_config, leave it out with "
            "kafka.omit_topic_config, or check kafka.replication"
        )
    return UnavailableError(f"{refusal}; run nsebus doctor")
