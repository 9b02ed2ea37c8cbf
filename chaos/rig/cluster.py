"""Three real brokers, and a route to them for each party that can be cut off."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from chaos.rig.network import HOST, Proxy
from chaos.rig.services import kill
from chaos.waiting import wait_for
from nsebus.base.errors import SetupError
from nsebus.base.ports import free_port
from nsebus.localstack.children import Child
from nsebus.localstack.kafka.broker import Broker, new_cluster_id

NODES = (1, 2, 3)
_PARTIES = 3  # the workers, and each of two receivers
_LIGHT_JVM = (
    "-Xms128m",
    "-Xmx384m",
    "-XX:TieredStopAtLevel=1",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
)
_TUNING = {
    "num.network.threads": "1",
    "num.io.threads": "2",
    "log.index.size.max.bytes": "65536",
    "log.cleaner.dedupe.buffer.size": "4194304",
    # The subscriber's evidence is by offset, and compaction would remove records that it saw.
    "log.cleaner.min.compaction.lag.ms": "86400000",
    # Half of Kafka's own times for noticing a dead broker, which shortens the run.
    "broker.session.timeout.ms": "4500",
    "broker.heartbeat.interval.ms": "1000",
    # Or the first broker back from an outage would lead everything for five minutes.
    "leader.imbalance.check.interval.seconds": "30",
}


class Cluster:
    def __init__(self, folder: Path, closing_: ExitStack) -> None:
        ports = [[free_port() for _ in NODES] for _ in range(_PARTIES)]
        routes = [
            closing_.enter_context(closing(Proxy([f"{HOST}:{port}" for port in targets])))
            for targets in ports
        ]
        self.workers_route, *self.receivers_routes = routes
        cluster_id, voters = new_cluster_id(), {node: free_port() for node in NODES}
        brokers = [
            Broker(folder / f"kafka-{node}", free_port(), voters[node], node, cluster_id, voters)
            for node in NODES
        ]
        for at, broker in enumerate(brokers):
            ways = [(targets[at], route.addresses[at]) for targets, route in zip(ports, routes, strict=True)]
            broker.properties = _TUNING | _listeners(broker, ways)
        self.servers = ",".join(broker.address for broker in brokers)
        """A way in that is never cut."""
        with ThreadPoolExecutor() as pool:
            commands = dict(zip(NODES, pool.map(Broker.prepare, brokers), strict=True))
        self._children = {node: Child(f"kafka-{node}", _lighter(commands[node]), folder) for node in NODES}
        self._admin = AdminClient({"bootstrap.servers": self.servers, "log_level": 0})

    def start(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            self._children[node].start()
        wait_for("every broker to be in sync", self._is_whole)

    def kill(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            kill(self._children[node])

    @contextmanager
    def down(self, nodes: Sequence[int]) -> Iterator[None]:
        self.kill(nodes)
        try:
            yield
        finally:
            self.start(nodes)

    def leader_of(self, topic: str) -> int:
        wait_for("every broker to be in sync", self._is_whole)
        return int(self._metadata.topics[topic].partitions[0].leader)

    def delete_topics(self) -> None:
        names = [name for name in self._admin.list_topics(timeout=60).topics if not name.startswith("__")]
        if names:
            for deleted in self._admin.delete_topics(names).values():
                deleted.exception()

    def _is_whole(self) -> bool:
        for child in self._children.values():
            if child.exit_code is not None:
                raise SetupError(f"{child.name} stopped; read {child.log}")
        try:
            self._metadata: Any = self._admin.list_topics(timeout=1)
        except KafkaException:
            return False
        partitions = [each for topic in self._metadata.topics.values() for each in topic.partitions.values()]
        in_sync = all(each.leader > 0 and len(each.isrs) == len(each.replicas) for each in partitions)
        return in_sync and len(self._metadata.brokers) == len(NODES)


@contextmanager
def running_cluster(folder: Path) -> Iterator[Cluster]:
    with ExitStack() as closing_:
        cluster = Cluster(folder, closing_)
        closing_.callback(cluster.kill, NODES)
        cluster.start(NODES)
        yield cluster


def _listeners(broker: Broker, ways: Sequence[tuple[int, str]]) -> dict[str, str]:
    """A client is told the addresses of the listener that it came by, so it stays on its route."""
    bound = {"CLIENT": broker.address, "CONTROLLER": f"{HOST}:{broker.controller_port}"}
    advertised = {"CLIENT": broker.address}
    for number, (port, proxy) in enumerate(ways):
        bound[f"ROUTE{number}"], advertised[f"ROUTE{number}"] = f"{HOST}:{port}", proxy
    return {
        "listeners": ",".join(f"{name}://{address}" for name, address in bound.items()),
        "advertised.listeners": ",".join(f"{name}://{address}" for name, address in advertised.items()),
        "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in bound),
    }


def _lighter(command: Sequence[str]) -> list[str]:
    at = command.index("-cp")  # of two like options, Java takes the later
    return [*command[:at], *_LIGHT_JVM, *command[at:]]
