"""Starts the local broker under a supervisor."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nsebus.base.errors import SetupError, UnavailableError
from nsebus.base.settings import parse_settings
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.localstack.children import Child
from nsebus.localstack.kafka.broker import Broker
from nsebus.localstack.supervisor import BROKER, Supervisor
from nsebus.runtime.ports import free_port

_START_SECONDS = 300  # after a crash it checks every log first


def wait_for_broker(supervisor: Supervisor, child: Child, address: str) -> None:
    """Until it answers. The supervisor's other children are tended meanwhile."""
    bus = Bus(parse_settings({"kafka": {"bootstrap_servers": address, "timeout_seconds": 0.5}}))
    deadline = Deadline(_START_SECONDS)
    while not child.has_given_up and not deadline.passed:
        supervisor.tend()
        with suppress(UnavailableError):
            if bus.metadata().brokers:
                return
    raise SetupError(f"local Kafka did not start; read {child.log}")


@contextmanager
def local_kafka(folder: Path, *, short_lived: bool = True) -> Iterator[str]:
    """A broker that lasts as long as the block."""
    supervisor = Supervisor(folder)
    broker = Broker(folder / "kafka", free_port(), free_port(), short_lived=short_lived)
    try:
        wait_for_broker(
            supervisor, supervisor.ensure(Child(BROKER, broker.prepare(), folder)), broker.address
        )
        yield broker.address
    finally:
        supervisor.stop()
