"""A whole pipeline on the cluster: the exchange, its receivers, decoders and processors."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from chaos import reading
from chaos.rig.cluster import Cluster
from chaos.rig.disks import Disk
from chaos.rig.feed import LiveFeed
from chaos.rig.network import KafkaProxy, Proxy
from chaos.rig.services import Service, Services
from chaos.spool_copy import SpoolCopy
from chaos.subscriber import Subscriber
from chaos.waiting import PATIENCE_SECONDS, StuckError, wait_for
from nsebus.base.clock import now, trade_date_at
from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed, Settings, parse_settings
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.core.provision import provision
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.exchange import Exchange
from nsebus.transfer.waiting import wait_until_flushed

SHARDS = 3
RECEIVE, DECODE, PROCESS = "receive", "decode", "process"
_WORKERS = 2
"""Of each role. Scaling adds one and takes one away."""
_COMMIT_INTERVALS_MS = (100, 500)
"""A signal often finds a quick decoder inside a transaction, and a slow one about to begin one."""
_IMPATIENT: dict[str, Any] = {
    "retry_seconds": 1,
    "poll_seconds": 1,
    "settle_seconds": 0.5,
    "unfinished_seconds": 2,
}
"""The day runs many times faster than a real one, and the receivers' waits are cut to match."""


def settings_for(prefix: str, servers: str, **more: Any) -> Settings:
    kafka = {"bootstrap_servers": servers} | more.pop("kafka", {})
    usual = {"prefix": prefix, "partitions": SHARDS}
    return parse_settings(usual | more | {"kafka": kafka})


def provisioned(prefix: str, servers: str, replication: int, sources: Mapping[str, Any]) -> Bus:
    kafka = {"timeout_seconds": 120, "replication": replication}
    bus = Bus(settings_for(prefix, servers, kafka=kafka, sources=sources))
    provision(bus)
    return bus


def wait_for_workers(bus: Bus) -> None:
    """Until decoders and processors are done with all that the raw topics now hold."""
    deadline = Deadline(PATIENCE_SECONDS)

    def give_up_in_time() -> None:
        if deadline.passed:
            raise StuckError(f"the workers under {bus.settings.prefix} did not come to the end of {topic}")

    for (topic, _), end in reading.end_offsets(bus, reading.RAW).items():
        try:
            wait_until_flushed(bus, topic.removeprefix(bus.raw_topic("")), end, give_up_in_time)
        except SetupError as refusal:
            raise StuckError(str(refusal)) from None


class Receiver(NamedTuple):
    feed: LiveFeed
    service: Service
    to_exchange: Proxy | None
    """Multicast has none."""
    to_kafka: KafkaProxy
    disk: Disk
    spool: Path
    spool_copy: SpoolCopy


class Pipeline:
    """Each source is named after its feed. `closing_` takes it all down again, last things first."""

    def __init__(
        self,
        cluster: Cluster,
        folder: Path,
        closing_: ExitStack,
        receivers: Sequence[Feed],
        seed: int,
        seconds: int,
        without: str | None,
    ) -> None:
        self.cluster, self.folder, self._closing = cluster, folder, closing_
        transports = {feed: SPECS[feed].transports[0] for feed in receivers}
        exchange = closing_.enter_context(Exchange(folder / "exchange", transports))
        self.sources = exchange.sources
        self.bus = provisioned(folder.name, cluster.servers, len(cluster.nodes), self.sources)
        today = trade_date_at(now())
        self.feeds = {
            feed: closing_.enter_context(closing(LiveFeed(exchange, feed, today, seed, seconds)))
            for feed in transports
        }
        disks = [
            closing_.enter_context(closing(Disk(folder / f"spool-{at}"))) for at in range(len(receivers))
        ]
        self.workers_link = closing_.enter_context(closing(KafkaProxy(cluster.addresses)))
        self.services = closing_.enter_context(closing(Services(folder, without, lambda: cluster.outages)))
        self.receivers = [self._add_receiver(feed, disk) for feed, disk in zip(receivers, disks, strict=True)]
        for role in (DECODE, PROCESS) * _WORKERS:
            self.add_worker(role)
        self.subscriber = closing_.enter_context(closing(Subscriber(self.bus, self.sources)))
        self._wait_until_healthy()
        for feed in self.feeds.values():
            feed.start()

    def add_worker(self, role: str) -> None:
        decoder = {"commit_interval_ms": _COMMIT_INTERVALS_MS[len(self.services.running(role)) % 2]}
        self.services.add(self._settings(self.workers_link, sources=self.sources, decoder=decoder), role)

    def wait_until_recovered(self) -> None:
        """With no help."""
        self._wait_until_healthy()
        self.wait_for_flow(time.time())

    def wait_for_flow(self, since: float, start: str = "") -> None:
        """Until the subscriber's flows, or those whose names start so, have given something newer."""
        for feed in self.feeds.values():
            feed.hurry()
        with suppress(StuckError):
            wait_for("data to flow", lambda: not self.subscriber.silent_since(since, start))
        if silent := self.subscriber.silent_since(since, start):
            if any(feed.has_run_out for name, feed in self.feeds.items() if name in silent):
                raise SetupError("the simulated day ran out before the faults did; use a less busy machine")
            raise StuckError(f"waited {PATIENCE_SECONDS} s for {', '.join(silent)} to flow")

    def _add_receiver(self, feed: Feed, disk: Disk) -> Receiver:
        source, spool, to_exchange = self.sources[feed] | _IMPATIENT, disk.folder / feed, None
        if source["transport"] != "multicast":
            to_exchange = self._closing.enter_context(closing(Proxy(source["addresses"])))
            source["addresses"] = to_exchange.addresses
        to_kafka = self._closing.enter_context(closing(KafkaProxy(self.cluster.addresses)))
        spool_copy = self._closing.enter_context(closing(SpoolCopy(spool)))
        settings = self._settings(to_kafka, sources={feed: source}, spool={"folder": disk.folder})
        service = self.services.add(settings, RECEIVE, feed)
        return Receiver(self.feeds[feed], service, to_exchange, to_kafka, disk, spool, spool_copy)

    def _settings(self, to_kafka: KafkaProxy, **more: Any) -> Settings:
        return settings_for(self.bus.settings.prefix, to_kafka.servers, **more)

    def _wait_until_healthy(self) -> None:
        for service in self.services.running():
            service.wait_for_metric("nsebus_healthy")
        for receiver in self.receivers:
            receiver.service.wait_for_metric("nsebus_connected")
        wait_for("every decoder to own a shard", self._are_shards_shared)

    def _are_shards_shared(self) -> bool:
        owned = [decoder.metric("nsebus_decoder_shards") for decoder in self.services.running(DECODE)]
        return all(owned) and sum(owned) == SHARDS
