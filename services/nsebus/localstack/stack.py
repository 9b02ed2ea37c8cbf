"""`up` and `down`: everything on one machine, under one supervising process."""

import fcntl
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nsebus.base.addresses import Addresses
from nsebus.base.errors import SetupError
from nsebus.base.ports import free_port
from nsebus.base.settings import Settings
from nsebus.base.settings.root import home
from nsebus.bus.cluster import Bus
from nsebus.bus.provision import provision
from nsebus.localstack.children import Child, record_process, recorded_processes, stop_processes
from nsebus.localstack.kafka.local import start_broker
from nsebus.localstack.supervisor import NSEBUS, STOP_SECONDS, Supervisor, stop_recorded


def is_up() -> bool:
    return "up" in recorded_processes(home())


def run_stack(
    settings: Settings, decoders: int, processors: int, on_ready: Callable[[Addresses], None]
) -> None:
    """Returns after SIGTERM or Ctrl-C, with everything stopped."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with _sole_supervisor():
        Addresses.path().unlink(missing_ok=True)
        stop_recorded(home())  # what a killed supervisor left running
        supervisor = Supervisor(home())
        try:
            addresses = _start(supervisor, settings, decoders, processors)
            addresses.write()
            on_ready(addresses)
            while True:
                time.sleep(0.25)
                supervisor.tend()
        except KeyboardInterrupt:
            pass
        finally:
            for stop in (signal.SIGTERM, signal.SIGINT):
                signal.signal(stop, signal.SIG_IGN)
            Addresses.path().unlink(missing_ok=True)
            supervisor.stop()


def start_detached(arguments: list[str]) -> Addresses:
    """Runs `nsebus up` in a session of its own, and returns when it is ready."""
    child = Child("up", [*NSEBUS, "up", *arguments], home())
    process = None
    if not is_up():
        Addresses.path().unlink(missing_ok=True)
        child.log.parent.mkdir(parents=True, exist_ok=True)
        with child.log.open("ab") as log:
            process = subprocess.Popen(
                child.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
    while not Addresses.path().exists():
        if (process is None or process.poll() is not None) and not is_up():
            raise SetupError(child.last_words() if child.log.exists() else "up has stopped; run it again")
        time.sleep(0.05)
    return Addresses.read()


def stop_stack() -> bool:
    """False if nothing was running."""
    supervisor = recorded_processes(home()).get("up")
    if supervisor:
        stop_processes([supervisor], 5 * STOP_SECONDS)
    orphans = stop_recorded(home())
    Addresses.path().unlink(missing_ok=True)
    return orphans or supervisor is not None


@contextmanager
def _sole_supervisor() -> Iterator[None]:
    home().mkdir(parents=True, exist_ok=True)
    with (home() / "up.lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"nsebus is already up in {home()}; run nsebus down first") from None
        record_process(home(), "up", os.getpid())
        yield


def _start(supervisor: Supervisor, settings: Settings, decoders: int, processors: int) -> Addresses:
    receivers = {name: source for name, source in settings.sources.items() if source.has_receiver}
    for name, source in receivers.items():
        if source.arrives_by == "tcp":
            source.password(name)  # fails now, not after the broker has started
    if not settings.kafka.bootstrap_servers:
        address = start_broker(supervisor, home(), short_lived=False)
        settings = settings.model_copy(
            update={"kafka": settings.kafka.model_copy(update={"bootstrap_servers": address})}
        )
    provision(Bus(settings))
    registry = settings.registry.url
    commands = [["decode"]] * decoders + [["process"]] * processors
    if registry is None:
        port = free_port(8081)
        registry = f"http://127.0.0.1:{port}"
        commands.append(["registry", "--port", str(port)])
    awaited = [supervisor.start_service(settings, command) for command in commands]
    # Whether NSE answers is no part of being ready: a receiver keeps trying, and status shows it.
    for name in receivers:
        supervisor.start_service(settings, ["receive", name])
    supervisor.wait_until_healthy(awaited)
    monitors = {child.name: child.monitor for child in supervisor.children if child.monitor}
    return Addresses(kafka=settings.kafka.bootstrap_servers, registry=registry, monitors=monitors)
