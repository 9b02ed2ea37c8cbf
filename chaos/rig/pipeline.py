"""One source's whole pipeline on the cluster: an exchange, two receivers, decoders and processors."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

from chaos.rig.cluster import Cluster
from chaos.rig.disks import Disk
from chaos.rig.feed import Feed
from chaos.rig.network import Proxy
from chaos.rig.services import Fleet, Service
from chaos.subscriber import BARS, QUOTES, Subscriber
from chaos.waiting import wait_for
from chaos.witness import Witness
from nsebus.base.settings import Settings, parse_settings
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import ensure_raw_topic, provision
from nsebus.simulator.exchange import Exchange

SOURCE = "fo"
SHARDS = 3
RECEIVE, DECODE, PROCESS = "receive", "decode", "process"
_WORKERS = 2
"""Of each role. Scaling adds one and takes one away."""
_COMMIT_INTERVALS_MS = (100, 500)
"""A signal often finds a quick decoder inside a transaction, and a slow one about to begin one."""


def settings_for(prefix: str, servers: str, **more: Any) -> Settings:
    kafka = {"bootstrap_servers": servers} | more.pop("kafka", {})
    usual = {"prefix": prefix, "partitions": SHARDS}
    return parse_settings(usual | more | {"kafka": kafka})


def provisioned(prefix: str, servers: str, replication: int) -> Bus:
    bus = Bus(settings_for(prefix, servers, kafka={"timeout_seconds": 120, "replication": replication}))
    provision(bus)
    ensure_raw_topic(bus, SOURCE, "fo")
    return bus


class Receiver(NamedTuple):
    service: Service
    to_exchange: Proxy
    to_kafka: Proxy
    disk: Disk
    witness: Witness


class Pipeline:
    """`closing_` takes it all down again, in the reverse of the order in which it was put up."""

    def __init__(
        self,
        cluster: Cluster,
        folder: Path,
        closing_: ExitStack,
        seed: int,
        seconds: int,
        without: str | None,
    ) -> None:
        self.cluster = cluster
        self.bus = provisioned(folder.name, cluster.servers, replication=3)
        exchange = closing_.enter_context(Exchange(folder / "exchange", {"fo": "tcp"}))
        disks = [closing_.enter_context(closing(Disk(folder / f"spool-{number}"))) for number in (1, 2)]
        self.fleet = closing_.enter_context(closing(Fleet(folder, without)))
        self.receivers = [
            self._add_receiver(exchange.sources[SOURCE], disk, to_kafka, closing_)
            for disk, to_kafka in zip(disks, cluster.receivers_routes, strict=True)
        ]
        for role in (DECODE, PROCESS) * _WORKERS:
            self.add_worker(role)
        self.subscriber = closing_.enter_context(closing(Subscriber(self.bus)))
        self.feed = closing_.enter_context(closing(Feed(exchange, seed, seconds)))
        wait_for("the receivers to connect", self._are_connected)
        self.feed.start()

    def add_worker(self, role: str) -> None:
        decoder = {"commit_interval_ms": _COMMIT_INTERVALS_MS[len(self.fleet.running(role)) % 2]}
        self.fleet.add(self._settings(self.cluster.workers_route, decoder=decoder), role)

    def settle(self) -> None:
        """Until it has recovered, with no help."""
        wait_for("the receivers to connect", self._are_connected)
        for service in self.fleet.running():
            _wait_until_healthy(service)
        wait_for("every decoder to own a shard", self._are_shards_shared)
        for topic in (QUOTES, BARS):
            self.wait_for_flow(topic, time.time())

    def wait_for_flow(self, topic: str, since: float) -> None:
        wait_for(f"every shard of {topic} to flow", lambda: self.subscriber.flows_since(topic, since))

    def _add_receiver(
        self, source: dict[str, Any], disk: Disk, to_kafka: Proxy, closing_: ExitStack
    ) -> Receiver:
        to_exchange = closing_.enter_context(closing(Proxy(source["addresses"])))
        witness = closing_.enter_context(closing(Witness(disk.folder / SOURCE)))
        own = source | {"addresses": to_exchange.addresses, "retry_seconds": 1}
        settings = self._settings(to_kafka, sources={SOURCE: own}, spool={"folder": disk.folder})
        return Receiver(self.fleet.add(settings, RECEIVE, SOURCE), to_exchange, to_kafka, disk, witness)

    def _settings(self, to_kafka: Proxy, **more: Any) -> Settings:
        return settings_for(self.bus.settings.prefix, ",".join(to_kafka.addresses), **more)

    def _are_connected(self) -> bool:
        return all(receiver.service.metric("nsebus_connected") for receiver in self.receivers)

    def _are_shards_shared(self) -> bool:
        owned = [decoder.metric("nsebus_decoder_shards") for decoder in self.fleet.running(DECODE)]
        return all(owned) and sum(owned) == SHARDS


def _wait_until_healthy(service: Service) -> None:
    wait_for(f"{service.child.name} to be healthy", lambda: service.metric("nsebus_healthy"))
