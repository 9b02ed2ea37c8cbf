"""Checks of Kafka and the registry. None changes anything."""

import socket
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
from nsebus.bus.schema_ids import RegistrySchemas
from nsebus.core.manifest import check_manifest
from nsebus.core.stable_offsets import describe_stuck, stuck_partitions
from nsebus.diagnostics.doctor.findings import ConcernError, Finding, Outcome, run_check
from nsebus.diagnostics.doctor.topics import check_replication, check_retention, check_rights, check_topics

_SWEEP = "transaction.abort.timed.out.transaction.cleanup.interval.ms"
_SWEEP_MS = 1000
_OFFSETS_RETENTION = "offsets.retention.minutes"
_FOR_EVER = 2**31 - 1
_TEN_YEARS_IN_MINUTES = 3650 * 1440


def check_transactions(bus: Bus) -> str:
    stuck = stuck_partitions(bus)
    if stuck:
        raise UnavailableError(describe_stuck(stuck))
    return "no partition's last stable offset is stuck"


def examine_cluster(settings: Settings) -> list[Finding]:
    registry = run_check("registry", partial(_registry, settings))
    broker = run_check("broker", lambda: _broker(Bus(settings)))
    if broker.outcome is Outcome.FAIL:
        return [broker, Finding(Outcome.SKIP, "topics", "they need a broker"), registry]
    bus = Bus(settings)
    findings = [
        broker,
        run_check("failover", partial(_failover, bus)),
        run_check("offsets", partial(_offsets, bus)),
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
    listed = bus.metadata().brokers.values()
    brokers = len(listed)
    replication = bus.settings.kafka.replication
    # With no quorum the cluster cannot strike off its dead, and lists them as up and in sync.
    for broker in listed:
        try:
            socket.create_connection((broker.host, broker.port), bus.settings.kafka.timeout_seconds).close()
        except OSError:
            raise UnavailableError(
                f"broker {broker.id} is listed, but does not answer at {broker.host}:{broker.port}; "
                "start it, or open the way to it"
            ) from None
    if replication and replication > brokers:
        raise SetupError(
            f"kafka.replication is {replication}, but the cluster at {bus.servers} has only {brokers} up; "
            "start more brokers, or lower it"
        )
    return f"{bus.servers} answers, with {brokers} broker{'s' * (brokers != 1)}"


def _failover(bus: Bus) -> str:
    slowest = max(_broker_setting(bus, _SWEEP, _SWEEP_MS))
    if slowest > _SWEEP_MS:
        raise ConcernError(
            f"a killed decoder can hold up subscribers for {slowest / 1000:g} s longer than it need; "
            f"set {_SWEEP}={_SWEEP_MS} on the brokers"
        )
    return "a dead decoder's transaction is aborted within a second of its timeout"


def judge_offsets_retention(minutes: int) -> str:
    """Some topics are kept for ever, so a group's place in them must be too."""
    if minutes < _TEN_YEARS_IN_MINUTES:
        raise SetupError(
            f"a group that is idle for {minutes / 1440:g} days loses its place, and skips records that are "
            f"still kept; set {_OFFSETS_RETENTION}={_FOR_EVER} on the brokers"
        )
    return "the brokers keep a group's offsets as long as its data"


def _offsets(bus: Bus) -> str:
    return judge_offsets_retention(min(_broker_setting(bus, _OFFSETS_RETENTION, _FOR_EVER)))


def _broker_setting(bus: Bus, name: str, wanted: int) -> list[int]:
    """Each broker's value."""
    timeout = bus.settings.kafka.timeout_seconds
    values = []
    for broker in bus.metadata().brokers:
        resource = ConfigResource("broker", str(broker))
        try:
            config = answer_of(
                bus.admin.describe_configs([resource], request_timeout=timeout)[resource], timeout
            )
            values.append(int(config[name].value))
        except (KafkaException, KeyError, TypeError):
            raise ConcernError(
                f"the brokers do not show their {name}; "
                f"grant DescribeConfigs on the cluster, or see for yourself that it is {wanted}"
            ) from None
    return values


def _manifest(bus: Bus) -> str:
    check_manifest(bus)
    return f"made as set here: partitions = {bus.settings.partitions}, {bus.schemas.origin} schema ids"


def _registry(settings: Settings) -> str:
    if settings.registry.url:
        RegistrySchemas(settings).check()
        return f"{settings.registry.url} answers"
    local = Addresses.read().registry
    if local:
        try:
            RegistrySchemas(settings.model_copy(update={"registry": Registry(url=local)})).check()
        except UnavailableError:
            raise UnavailableError(f"the schema server at {local} does not answer; run nsebus up") from None
        return f"{local} serves the bundled schemas"
    return "none is set, so records carry the bundled ids"
