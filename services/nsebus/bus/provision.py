"""Makes a prefix's topics, and holds every service to the settings that they were made with."""

import json
import time
from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.cimpl import NewTopic

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Feed
from nsebus.bus.catalogue import MANIFEST, catalogue, raw_topic
from nsebus.bus.cluster import Bus
from nsebus.bus.notices import GAP
from nsebus.bus.reading import read_topic
from nsebus.bus.topic import Topic

MANIFEST_VERSION = 1
_CREATE_SECONDS = 60
_WAY_OUT = "restore that setting, or move with nsebus replay to a new prefix"


def provision(bus: Bus) -> list[str]:
    """Makes whatever is missing, and gives its names. Safe to run from many services at once."""
    settings = bus.settings
    topics = catalogue(settings)
    made = _create(bus, [MANIFEST])
    if read_manifest(bus) is None:
        _write_manifest(bus)
    check_manifest(bus)
    raw = [raw_topic(name, source.feed) for name, source in settings.sources.items()]
    made += _create(bus, [*topics.values(), *raw])
    check_partitions(bus)
    for topic in topics.values():
        if topic.schema:
            bus.schemas.id_of(topic.name)
    return made


def ensure_raw_topic(bus: Bus, source: str, feed: Feed) -> None:
    _create(bus, [raw_topic(source, feed)])


def read_manifest(bus: Bus) -> dict[str, Any] | None:
    """The first one written stands, so that two first services cannot both be right."""
    for message in read_topic(bus, bus.topic(MANIFEST.name)):
        manifest: dict[str, Any] = json.loads(message.value() or b"")
        return manifest
    return None


def check_manifest(bus: Bus) -> None:
    recorded, prefix = read_manifest(bus), bus.settings.prefix
    if recorded is None:
        raise SetupError(f"the topics under {prefix} are not all made; run nsebus topics")
    if recorded["version"] > MANIFEST_VERSION:
        raise SetupError(f"the topics under {prefix} were made by a newer nsebus; upgrade this one")
    if recorded["partitions"] != bus.settings.partitions:
        raise SetupError(
            f"the topics under {prefix} were made with partitions = {recorded['partitions']}, "
            f"not {bus.settings.partitions}; {_WAY_OUT}"
        )
    if recorded["schema_ids"] != bus.schemas.origin:
        made = "with" if recorded["schema_ids"] == "registry" else "without"
        raise SetupError(f"the topics under {prefix} were made {made} registry.url; {_WAY_OUT}")
    if (witness := recorded.get("witness")) and bus.schemas.name_of(witness["id"]) != witness["name"]:
        raise SetupError(
            f"the topics under {prefix} were made with another registry than {bus.settings.registry.url}, "
            f"or it has lost its schemas; {_WAY_OUT}"
        )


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
                "move with nsebus replay to a new prefix"
            )


def _write_manifest(bus: Bus) -> None:
    manifest: dict[str, Any] = {
        "version": MANIFEST_VERSION,
        "partitions": bus.settings.partitions,
        "schema_ids": bus.schemas.origin,
    }
    if bus.settings.registry.url:  # a registry may change its address, so it is known by one of its ids
        schema_id = bus.schemas.id_of(GAP.name)
        manifest["witness"] = {"id": schema_id, "name": bus.schemas.name_of(schema_id)}
    value = json.dumps(manifest).encode()
    producer = bus.producer()
    # Its own key, so that compaction keeps a rival's from replacing it.
    producer.produce(bus.topic(MANIFEST.name), value, key=value)
    if producer.flush(_CREATE_SECONDS):
        raise UnavailableError(f"Kafka at {bus.servers} takes no writes; check the brokers")


def _partitions(bus: Bus, topic: Topic) -> int:
    return bus.settings.partitions if topic.partitioned else 1


def _create(bus: Bus, topics: Iterable[Topic]) -> list[str]:
    metadata, kafka = bus.metadata(), bus.settings.kafka
    replicas = kafka.replication or min(3, len(metadata.brokers))
    durability = {"min.insync.replicas": str(min(2, max(1, replicas - 1)))}
    missing = [
        NewTopic(
            bus.topic(topic.name),
            _partitions(bus, topic),
            replicas,
            config=durability | topic.config(kafka.retention),
        )
        for topic in topics
        if bus.topic(topic.name) not in metadata.topics
    ]
    if not missing:
        return []
    for name, outcome in bus.admin.create_topics(missing, operation_timeout=_CREATE_SECONDS).items():
        try:
            outcome.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise SetupError(
                    f"Kafka refused to make {name}: {error.args[0].str()}; "
                    "check kafka.replication and this user's rights"
                ) from None
    names = [topic.topic for topic in missing]
    deadline = time.monotonic() + _CREATE_SECONDS
    while not bus.metadata().topics.keys() >= set(names):
        if time.monotonic() > deadline:
            raise UnavailableError("Kafka is slow to make the topics; run nsebus topics again")
        time.sleep(0.05)
    return names
