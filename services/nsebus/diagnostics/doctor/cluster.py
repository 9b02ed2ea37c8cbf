"""Checks of Kafka and the registry. None changes anything."""

from functools import partial

from confluent_kafka import KafkaException
from confluent_kafka.admin import ConfigResource

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import Settings
from nsebus.base.settings.cluster import Registry
from nsebus.bus.answers import answer_of
from nsebus.bus.catalogue import MANIFEST
from nsebus.bus.cluster import Bus
from nsebus.bus.manifest import check_manifest
from nsebus.bus.schema_ids import RegistrySchemas
from nsebus.diagnostics.doctor.findings import ConcernError, Finding, Outcome, run_check
from nsebus.diagnostics.doctor.topics import check_replication, check_retention, check_rights, check_topics
from nsebus.diagnostics.doctor.transactions import check_transactions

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
        run_check("transactions", partial(check_transactions, bus)),
        run_check("topics", partial(check_topics, bus)),
    ]
    if MANIFEST.name in bus.partition_counts():
        checks = {"retention": check_retention, "replication": check_replication, "rights": check_rights}
        findings += [run_check(subject, partial(check, bus)) for subject, check in checks.items()]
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
        slowest = max(_sweep_ms(bus, broker) for broker in bus.metadata().brokers)
    except (KafkaException, KeyError):
        raise ConcernError(
            f"the brokers do not show their {_SWEEP}; "
            f"grant DescribeConfigs on the cluster, or see for yourself that it is {_SWEEP_MS}"
        ) from None
    if slowest > _SWEEP_MS:
        raise ConcernError(
            f"a killed decoder can hold up subscribers for {slowest / 1000:g} s longer than it need; "
            f"set {_SWEEP}={_SWEEP_MS} on the brokers"
        )
    return "a dead decoder's transaction is aborted within a second of its timeout"


def _sweep_ms(bus: Bus, broker: int) -> int:
    resource, timeout = ConfigResource("broker", str(broker)), bus.settings.kafka.timeout_seconds
    config = answer_of(bus.admin.describe_configs([resource], request_timeout=timeout)[resource], timeout)
    return int(config[_SWEEP].value)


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
