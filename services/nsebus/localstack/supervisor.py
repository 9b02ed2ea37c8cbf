"""Runs nsebus services as child processes."""

import shutil
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import structlog

from nsebus.base.errors import SetupError
from nsebus.base.ports import free_port
from nsebus.base.settings import Settings
from nsebus.base.settings.loading import to_environment
from nsebus.base.settings.root import home
from nsebus.localstack.children import Child, recorded_processes, stop_processes

log = structlog.get_logger(__name__)

NSEBUS = (sys.executable, "-P", "-m", "nsebus")
"""Without -P, a script in the working folder could be imported in place of a library."""
STOP_SECONDS = 12
_SAID_WHY = 2  # the exit code of a one-line error
_FAILURES_TOLERATED = 3
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def health(monitor: str) -> str | None:
    """What is wrong with the service that has this monitor, if anything."""
    try:
        _NO_PROXY.open(f"{monitor}/health", timeout=2).close()
    except urllib.error.HTTPError as error:
        return error.read().decode().strip()
    except OSError:
        return "not answering"
    return None


class Supervisor:
    def __init__(self, folder: Path) -> None:
        self.children: list[Child] = []
        self._folder = folder

    def start(self, child: Child) -> Child:
        self.children.append(child)
        child.start()
        return child

    def start_service(self, settings: Settings, arguments: Sequence[str], name: str | None = None) -> Child:
        name = name or "-".join(word for word in arguments[:2] if not word.startswith("-"))
        twins = sum(child.name.partition(".")[0] == name for child in self.children)
        port, host = free_port(), settings.monitor.host
        environment = to_environment(settings) | {"NSEBUS_MONITOR__PORT": str(port)}
        command = [*NSEBUS, *arguments]
        monitor = f"http://{'127.0.0.1' if host == '0.0.0.0' else host}:{port}"
        return self.start(
            Child(f"{name}.{twins + 1}" if twins else name, command, self._folder, environment, monitor)
        )

    def tend(self) -> None:
        for child in self.children:
            if child.tend():
                log.warning("will restart", child=child.name, code=child.exit_code, said=child.last_words())

    def check(self, children: Sequence[Child] | None = None) -> None:
        """Like `tend`, but raises for a child that starting again has not cured."""
        for child in self.children if children is None else children:
            code = child.exit_code
            if code == _SAID_WHY or (code is not None and child.failures >= _FAILURES_TOLERATED):
                raise SetupError(f"{child.name} stopped: {child.last_words()}")
            child.tend()

    def wait_until_healthy(self, children: Sequence[Child], seconds: float = 180) -> None:
        deadline = time.monotonic() + seconds
        for child in children:
            while child.monitor and (problem := health(child.monitor)):
                self.check(children)
                if time.monotonic() > deadline:
                    raise SetupError(f"{child.name} is not ready ({problem}); read {child.log}")
                time.sleep(0.1)

    def stop(self) -> None:
        stop_recorded(self._folder)
        for child in self.children:
            if child.process:
                child.process.wait()
        self.children.clear()


def stop_recorded(folder: Path) -> bool:
    """Stops the children recorded in a folder, the broker last. False if there were none."""
    processes = recorded_processes(folder)
    processes.pop("up", None)
    broker = [processes.pop("kafka")] if "kafka" in processes else []
    stop_processes(list(processes.values()), STOP_SECONDS)
    stop_processes(broker, 3 * STOP_SECONDS)
    return bool(processes or broker)


@contextmanager
def running_services(settings: Settings, *commands: Sequence[str]) -> Iterator[Supervisor]:
    """For the length of a command such as `replay`. The logs are kept only if it fails."""
    home().mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix="services-", dir=home()))
    supervisor = Supervisor(folder)
    try:
        for command in commands:
            supervisor.start_service(settings, command)
        yield supervisor
    finally:
        supervisor.stop()
    shutil.rmtree(folder)
