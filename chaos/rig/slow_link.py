"""Kafka at a distance, for tests and benchmarks.

with slow_link(kafka) as servers:
    far = Bus(parse_settings({"kafka": {"bootstrap_servers": servers}}))
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from chaos.rig.network import KafkaProxy
from nsebus.localstack.kafka.local import local_kafka

ROUND_TRIP = 0.07


@contextmanager
def slow_link(servers: str, round_trip: float = ROUND_TRIP) -> Iterator[str]:
    """Gives bootstrap servers that reach these running brokers with that delay. `servers` stays quick."""
    with closing(KafkaProxy(servers.split(","), round_trip)) as proxy:
        yield proxy.servers


@contextmanager
def distant_broker(folder: Path, round_trip: float = ROUND_TRIP) -> Iterator[tuple[str, str]]:
    """Starts a broker. Gives its own address, and one with that delay."""
    with local_kafka(folder) as near, slow_link(near, round_trip) as far:
        yield near, far
