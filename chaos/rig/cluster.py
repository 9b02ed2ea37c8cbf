"""One or three real brokers, which can be killed."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from chaos.rig.services import kill
from chaos.waiting import wait_for
from nsebus.base.errors import SetupError
from nsebus.localstack.children import Child
from nsebus.localstack.kafka.broker import Broker, new_cluster_id
from nsebus.runtime.ports import free_port

_LIGHT_JVM = (
    "-Xms128m",
    "-Xmx384m",
    "-XX:TieredStopAtLevel=1",
    "-XX:+UnlockDiagnosticVMOptions",
    "-XX:-BytecodeVerificationRemote",
)
# The subscriber's evidence is by offset, and compaction would remove records that it saw.
_NO_COMPACTION = {"log.cleaner.min.compaction.lag.ms": "86400000"}
_THREE_ON_ONE_MACHINE = {
    "num.network.threads": "1",
    "num.io.threads": "2",
    "log.index.size.max.bytes": "65536",
    "log.cleaner.dedupe.buffer.size": "4194304",
    # Half of Kafka's own times for noticing a dead broker, which shortens the run.
    "broker.session.timeout.ms": "4500",
    "broker.heartbeat.interval.ms": "1000",
    # Or the first broker back from an outage would lead everything for five minutes.
    "leader.imbalance.check.interval.seconds": "30",
}


class Cluster:
    """A single node keeps the settings that `nsebus up` gives it, since those are under test too."""

    def __init__(self, folder: Path, size: int) -> None:
        self.nodes = range(1, size + 1)
        self.outages = 0
        """How often every broker has been down."""
        cluster_id, voters = new_cluster_id(), {node: free_port() for node in self.nodes}
        own = _NO_COMPACTION | (_THREE_ON_ONE_MACHINE if size > 1 else {})
        brokers = [
            Broker(
                folder / f"kafka-{node}", free_port(), port, node, cluster_id, voters if size > 1 else {}, own
            )
            for node, port in voters.items()
        ]
        self.addresses = [broker.address for broker in brokers]
        self.servers = ",".join(self.addresses)
        with ThreadPoolExecutor() as pool:
            commands = zip(self.nodes, pool.map(Broker.prepare, brokers), strict=True)
        self._children = {node: Child(f"kafka-{node}", _lighter(run), folder) for node, run in commands}
        self._admin = AdminClient(
            {"bootstrap.servers": self.servers, "reconnect.backoff.max.ms": 500, "log_level": 0}
        )

    def start(self, nodes: Sequence[int]) -> None:
        for node in nodes:
            self._children[node].start()
        wait_for("every broker to be in sync", self._is_whole)

    def kill(self, nodes: Sequence[int]) -> None:
        kill(*(self._children[node] for node in nodes))

    @contextmanager
    def down(self, nodes: Sequence[int]) -> Iterator[None]:
        self.kill(nodes)
        self.outages += len(nodes) == len(self.nodes)
        try:
            yield
        finally:
            self.start(nodes)

    def leader_of(self, topic: str) -> int:
        wait_for(f"{topic} to be in sync", lambda: self._is_whole() and topic in self._metadata.topics)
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
        return in_sync and len(self._metadata.brokers) == len(self.nodes)


@contextmanager
def running_cluster(folder: Path, size: int = 3) -> Iterator[Cluster]:
    cluster = Cluster(folder, size)
    try:
        cluster.start(cluster.nodes)
        yield cluster
    finally:
        cluster.kill(cluster.nodes)


def _lighter(command: Sequence[str]) -> list[str]:
    at = command.index("-cp")  # of two like options, Java takes the later
    return [*command[:at], *_LIGHT_JVM, *command[at:]]
