"""Brings what runs into line with a request of `up`, touching only the services that it concerns."""

import os
import subprocess
from collections.abc import Sequence
from contextlib import suppress

import structlog
from confluent_kafka import KafkaException
from filelock import FileLock

from nsebus.base.addresses import Addresses
from nsebus.base.errors import NsebusError, SetupError, UnavailableError
from nsebus.base.settings import Settings, parse_settings
from nsebus.base.settings.loading import to_environment
from nsebus.base.settings.root import home
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.core.stable_offsets import stuck_partitions
from nsebus.localstack.children import DIGEST, Child
from nsebus.localstack.control import Request, SupervisorReply
from nsebus.localstack.kafka.broker import Broker
from nsebus.localstack.kafka.local import wait_for_broker
from nsebus.localstack.options import UpOptions, filled_in
from nsebus.localstack.services import Service, services_for
from nsebus.localstack.supervisor import BROKER, NSEBUS, Supervisor
from nsebus.runtime import updates
from nsebus.runtime.service import START_LOCK

log = structlog.get_logger(__name__)

_TRANSACTIONAL = ("decode", "process")
_FEW_CORES = 4
"""With no more, Java's optimising compiler slows a load, and pays only over the hours of a live feed."""


class Stack:
    """The processes of `up`. Nothing that goes wrong with one of them stops another."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._options = UpOptions()
        self._has_applied = False
        self._updates = home() / "run" / "updates.json"

    def apply(self, request: Request) -> SupervisorReply:
        try:
            own = {"NSEBUS_HOME": str(home()), updates.VARIABLE: str(self._updates)}
            # Added to, so that a password need not be exported again in every shell.
            os.environ.update(request.environment | own)
            os.chdir(request.file.folder)
            return self._apply(request)
        except (NsebusError, KafkaException, OSError) as error:
            return SupervisorReply(problems=[str(error)])

    def _apply(self, request: Request) -> SupervisorReply:
        supervisor = self._supervisor
        settings = parse_settings(request.settings)
        options = filled_in(request.options, self._options, settings, supervisor.digests())
        broker = None
        if options.kafka_port and options.controller_port:
            is_live = any(source.has_receiver for source in settings.sources.values())
            short_lived = not is_live and (os.cpu_count() or 1) <= _FEW_CORES
            broker = Broker(
                home() / "kafka", options.kafka_port, options.controller_port, short_lived=short_lived
            )
            kafka = settings.kafka.model_copy(update={"bootstrap_servers": broker.address})
            settings = settings.model_copy(update={"kafka": kafka})
        services = list(services_for(settings, options))
        digests = {service.name: service.digest for service in services}
        if broker:
            digests[BROKER] = f"{broker.port} {broker.controller_port}"
        keeps_broker = supervisor.digests().get(BROKER) == digests.get(BROKER)
        may_hang = broker is not None and not keeps_broker and (broker.folder / "data").exists()
        command = broker.prepare() if broker else []
        with suppress(UnavailableError):
            if keeps_broker and self._has_applied:
                provision(Bus(settings))  # settings that the topics refuse must not stop what works
            if keeps_broker and broker:
                may_hang = bool(stuck_partitions(Bus(settings)))

        self._options = options
        self._has_applied = True
        request.file.remember()
        updates.write_update(self._updates, settings)
        if not keeps_broker:
            Addresses.path().unlink(missing_ok=True)
        # A new transaction's marker would end a hanging one too, rightly or not.
        kept = {n: d for n, d in digests.items() if not (may_hang and n.startswith(_TRANSACTIONAL))}
        stopped = supervisor.stop_all_but(kept)
        node = Child(BROKER, command, home(), {**os.environ, DIGEST: digests[BROKER]}) if broker else None
        problems = self._start(settings, services, node and supervisor.ensure(node), may_hang=may_hang)

        addresses = Addresses(
            kafka=settings.kafka.bootstrap_servers,
            registry=settings.registry.url or f"http://127.0.0.1:{options.registry_port}",
            gateway=settings.gateway.url(options.gateway_port) if options.gateway_port else None,
            monitors={child.name: child.monitor for child in supervisor.children if child.monitor},
        )
        addresses.write()
        for problem in problems:
            log.error(problem)
        return SupervisorReply(
            addresses=addresses,
            restarted=[name for name in stopped if name in digests],
            stopped=[name for name in stopped if name not in digests],
            problems=problems,
        )

    def _start(
        self, settings: Settings, services: Sequence[Service], broker: Child | None, *, may_hang: bool
    ) -> list[str]:
        """Gives what is wrong once all have started, or have refused to."""
        supervisor = self._supervisor
        lock = str(home() / "run" / "start.lock")
        receivers: list[Child] = []
        others: list[Child] = []
        problems = []
        with FileLock(lock):
            for each in services:
                variables = {DIGEST: each.digest} | ({} if each.is_receiver else {START_LOCK: lock})
                child = supervisor.start_service(settings, each.arguments, each.name, **variables)
                (receivers if each.is_receiver else others).append(child)
            try:
                if broker:
                    wait_for_broker(supervisor, broker, str(settings.kafka.bootstrap_servers))
                if may_hang:
                    _finish_hanging_transactions(settings)
                provision(Bus(settings))
            except (NsebusError, KafkaException) as error:
                problems.append(str(error))
        # Whether NSE answers is no part of being ready: a receiver keeps trying, and status shows it.
        return problems or supervisor.problems_once_started(others, also=receivers)


def _finish_hanging_transactions(settings: Settings) -> None:
    """In a process of its own, so that the supervisor does not keep another Kafka client in memory."""
    command = [*NSEBUS, "transactions", "--finish"]
    done = subprocess.run(command, env=to_environment(settings), capture_output=True, text=True)
    said = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    if done.returncode:
        raise SetupError(
            f"hanging transactions could not be finished: {said[-1] if said else 'it was killed'}"
        )
    if len(said) > 1:
        log.warning("finished hanging transactions", said=said)
