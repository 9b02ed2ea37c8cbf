"""Starts the local broker under a supervisor."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.ports import free_port
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.operations.children import Child
from nsebus.operations.kafka.broker import Broker
from nsebus.operations.supervisor import Supervisor

_START_SECONDS = 300  # after a crash it checks every log first


def start_broker(supervisor: Supervisor, folder: Path, *, usual_ports: bool) -> str:
    """Gives its address once it answers."""
    ports = (9092, 9093) if usual_ports else (None, None)
    broker = Broker(folder / "kafka", free_port(ports[0]), free_port(ports[1]))
    child = supervisor.start(Child("kafka", broker.prepare(), folder))
    bus = Bus(parse_settings({"kafka": {"bootstrap_servers": broker.address, "timeout_seconds": 0.5}}))
    deadline = time.monotonic() + _START_SECONDS
    while child.exit_code is None and time.monotonic() < deadline:
        with suppress(UnavailableError):
            if bus.metadata().brokers:
                return broker.address
    raise SetupError(f"local Kafka did not start; read {child.log}")


@contextmanager
def local_kafka(folder: Path) -> Iterator[str]:
    """A broker that lasts as long as the block."""
    supervisor = Supervisor(folder)
    try:
        yield start_broker(supervisor, folder, usual_ports=False)
    finally:
        supervisor.stop()
