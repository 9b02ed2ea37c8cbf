"""Checks of Kafka and the registry. None changes anything."""

from collections.abc import Iterable
from functools import partial

from confluent_kafka import KafkaException
from confluent_kafka.admin import ConfigResource, ResourceType

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings
from nsebus.base.settings.cluster import Registry
from nsebus.bus.catalogue import MANIFEST, catalogue, raw_topic
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import check_manifest, check_partitions
from nsebus.bus.schema_ids import RegistrySchemas
from nsebus.diagnostics.doctor.findings import ConcernError, Finding, Outcome, run_check

_SWEEP = "transaction.abort.timed.out.transaction.cleanup.interval.ms"
_SWEEP_MS = 1000


def examine_cluster(settings: Settings) -> list[Finding]:
    registry = run_check("registry", partial(_registry, settings))
    broker = run_check("broker", lambda: _broker(Bus(settings)))
    if broker.outcome is Outcome.FAIL:
        return [broker, Finding(Outcome.SKIP, "topics", "they need a broker"), registry]
    bus = Bus(settings)
    findings = [
        broker,
        run_check("failover", partial(_failover, bus)),
        run_check("topics", partial(_topics, bus)),
    ]
    if MANIFEST.name in bus.partition_counts():
        findings.append(run_check("retention", partial(_retention, bus)))
        if registry.outcome is Outcome.FAIL and settings.registry.url:
            findings.append(Finding(Outcome.SKIP, "manifest", "it needs the registry"))
        else:
            findings.append(run_check("manifest", partial(_manifest, bus)))
    return [*findings, registry]


def _broker(bus: Bus) -> str:
    brokers, replication = len(bus.metadata().brokers), bus.settings.kafka.replication
    if replication and replication > brokers:
        raise SetupError(
            f"kafka.replication is {replication}, but the cluster at {bus.servers} has only {brokers} up; "
            "start more brokers, or lower it"
        )
    return f"{bus.servers} answers, with {brokers} broker{'s' * (brokers != 1)}"


def _failover(bus: Bus) -> str:
    try:
        configs = _configs(bus, ResourceType.BROKER, map(str, bus.metadata().brokers)).values()
        slowest = max(int(config[_SWEEP]) for config in configs)
    except (KafkaException, KeyError):
        raise ConcernError(f"the brokers do not show their {_SWEEP}; see that it is {_SWEEP_MS}") from None
    if slowest > _SWEEP_MS:
        raise ConcernError(
            f"a killed decoder can hold up subscribers for {slowest / 1000:g} s longer than it need; "
            f"set {_SWEEP}={_SWEEP_MS} on the brokers"
        )
    return "a dead decoder's transaction is aborted within a second of its timeout"


def _topics(bus: Bus) -> str:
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
    for name, partition in partitions:
        if len(partition.isrs) < len(partition.replicas):
            raise ConcernError(f"a replica of {name} is out of sync; check the brokers")
    return f"all {len(topics)} are there"


def _retention(bus: Bus) -> str:
    """A topic takes the settings only when it is made."""
    settings, present = bus.settings, bus.partition_counts()
    topics = [
        *catalogue(settings).values(),
        *(raw_topic(name, s.feed) for name, s in settings.sources.items()),
    ]
    wanted = {bus.topic(t.name): t.config(settings.kafka.retention) for t in topics if t.name in present}
    configs = _configs(bus, ResourceType.TOPIC, wanted)
    differences = [
        f"{name} has {key}={configs[name][key]}, not {config[key]}"
        for name, config in wanted.items()
        for key in ("retention.ms", "cleanup.policy")
        if set(configs[name][key].split(",")) != set(config[key].split(","))
    ]
    if differences:
        more = f" (and {len(differences) - 1} more)" * (len(differences) > 1)
        raise ConcernError(
            f"{differences[0]}{more}; alter it with kafka-configs.sh, or match kafka.retention"
        )
    return "the topics keep records as kafka.retention says"


def _manifest(bus: Bus) -> str:
    check_manifest(bus)
    return f"made as set here: partitions = {bus.settings.partitions}, {bus.schemas.origin} schema ids"


def _registry(settings: Settings) -> str:
    if settings.registry.url:
        RegistrySchemas(settings).check()
        return f"{settings.registry.url} answers"
    if local := Addresses.read().registry:
        try:
            RegistrySchemas(settings.model_copy(update={"registry": Registry(url=local)})).check()
        except UnavailableError:
            raise UnavailableError(f"the schema server at {local} does not answer; run nsebus up") from None
        return f"{local} serves the bundled schemas"
    return "none is set, so records carry the bundled ids"


def _configs(bus: Bus, kind: ResourceType, names: Iterable[str]) -> dict[str, dict[str, str]]:
    resources, timeout = [ConfigResource(kind, name) for name in names], bus.settings.kafka.timeout_seconds
    # librdkafka takes many topics in a request, but only one broker.
    requests = [[resource] for resource in resources] if kind is ResourceType.BROKER else [resources]
    return {
        resource.name: {key: entry.value for key, entry in answer.result().items()}
        for request in requests
        for resource, answer in bus.admin.describe_configs(request, request_timeout=timeout).items()
    }
