"""Starts the local broker under a supervisor."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.ports import free_port
from nsebus.base.settings import parse_settings
from nsebus.bus.cluster import Bus
from nsebus.localstack.children import Child
from nsebus.localstack.kafka.broker import Broker
from nsebus.localstack.supervisor import Supervisor

_START_SECONDS = 300  # after a crash it checks every log first


def start_broker(supervisor: Supervisor, folder: Path, *, short_lived: bool) -> str:
    """Gives its address once it answers. A lasting one takes the usual ports if they are free."""
    ports = map(free_port, (None, None) if short_lived else (9092, 9093))
    broker = Broker(folder / "kafka", next(ports), next(ports), short_lived=short_lived)
    child = supervisor.start(Child("kafka", broker.prepare(), folder))
    bus = Bus(parse_settings({"kafka": {"bootstrap_servers": broker.address, "timeout_seconds": 0.5}}))
    deadline = time.monotonic() + _START_SECONDS
    while child.exit_code is None and time.monotonic() < deadline:
        with suppress(UnavailableError):
            if bus.metadata().brokers:
                return broker.address
    raise SetupError(f"local Kafka did not start; read {child.log}")


@contextmanager
def local_kafka(folder: Path, *, short_lived: bool = True) -> Iterator[str]:
    """A broker that lasts as long as the block."""
    supervisor = Supervisor(folder)
    try:
        yield start_broker(supervisor, folder, short_lived=short_lived)
    finally:
        supervisor.stop()
