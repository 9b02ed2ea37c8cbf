"""Runs nsebus services as child processes."""

import shutil
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import structlog

from nsebus.base.errors import SetupError
from nsebus.base.settings import Settings
from nsebus.base.settings.loading import to_environment
from nsebus.base.settings.root import home
from nsebus.base.waiting import Deadline
from nsebus.localstack.children import Child, recorded_processes, stop_processes
from nsebus.runtime.ports import free_port

log = structlog.get_logger(__name__)

NSEBUS = (sys.executable, "-P", "-m", "nsebus")
"""Without -P, a script in the working folder could be imported in place of a library."""
STOP_SECONDS = 12
BROKER = "kafka"
"""The local broker's name among the children."""
_START_SECONDS = 180
_STARTING = ("not answering", "starting")
_MONITOR_PORT = "NSEBUS_MONITOR__PORT"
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

    def adopt_recorded(self) -> None:
        """Takes over the processes that an earlier supervisor left running in this folder."""
        for name, process in recorded_processes(self._folder).items():
            if name != "up":
                with suppress(psutil.Error):
                    command = process.cmdline()
                    environment = process.environ()
                    self.children.append(Child(name, command, self._folder, environment, adopted=process))

    def digests(self) -> dict[str, str | None]:
        return {child.name: child.digest for child in self.children}

    def ensure(self, wanted: Child) -> Child:
        """Starts it, unless one of its name is running. That one is then started as `wanted` next time."""
        child = next((each for each in self.children if each.name == wanted.name), None)
        if child and child.exit_code is None:
            child.command = wanted.command
            child.environment = wanted.environment
            child.monitor = wanted.monitor
            return child
        self.children = [*(each for each in self.children if each is not child), wanted]
        wanted.start()
        return wanted

    def start_service(
        self, settings: Settings, arguments: Sequence[str], name: str | None = None, **variables: str
    ) -> Child:
        """With a name, it is left alone if it is running. Without one, it is one more of its kind."""
        if name is None:
            kind = "-".join(word for word in arguments[:2] if not word.startswith("-"))
            twins = sum(child.name.partition(".")[0] == kind for child in self.children)
            name = f"{kind}.{twins + 1}" if twins else kind
        before = next((child.environment for child in self.children if child.name == name), None) or {}
        port = before.get(_MONITOR_PORT) or str(free_port())
        host = settings.monitor.host
        environment = to_environment(settings) | {_MONITOR_PORT: port} | variables
        monitor = f"http://{'127.0.0.1' if host == '0.0.0.0' else host}:{port}"
        return self.ensure(Child(name, [*NSEBUS, *arguments], self._folder, environment, monitor))

    def tend(self) -> None:
        for child in self.children:
            if child.tend():
                log.warning("will restart", child=child.name, code=child.exit_code, said=child.last_words())

    def check(self, children: Sequence[Child] | None = None) -> None:
        """Like `tend`, but raises for a child that starting again has not cured."""
        for child in self.children if children is None else children:
            if child.has_given_up:
                raise SetupError(_why_stopped(child))
            child.tend()

    def wait_until_healthy(self, children: Sequence[Child], seconds: float = _START_SECONDS) -> None:
        deadline = Deadline(seconds)
        for child in children:
            while child.monitor and (problem := health(child.monitor)):
                self.check(children)
                if deadline.passed:
                    raise SetupError(_not_ready(child, problem))
                time.sleep(0.1)

    def problems_once_started(self, awaited: Sequence[Child], also: Sequence[Child]) -> list[str]:
        """Tends all until each awaited child is healthy or has given up. Of `also`, it tells who gave up."""
        problems: dict[str, str] = {}
        deadline = Deadline(_START_SECONDS)
        waiting = list(awaited)
        while waiting:
            problems |= {child.name: _why_stopped(child) for child in (*waiting, *also) if child.has_given_up}
            self.tend()
            child = waiting[0]
            problem = None if child.name in problems or not child.monitor else health(child.monitor)
            if problem and (deadline.passed or problem not in _STARTING):
                problems[child.name] = _not_ready(child, problem)
            if problem:
                time.sleep(0.05)
            else:
                waiting.pop(0)
        return list(problems.values())

    def stop_all_but(self, digests: Mapping[str, str]) -> list[str]:
        """Keeps the children that have these names and digests, and gives the names of the others."""
        spared = {
            child.name for child in self.children if child.digest and digests.get(child.name) == child.digest
        }
        stop_recorded(self._folder, spared)
        stopped = [child for child in self.children if child.name not in spared]
        for child in stopped:
            if child.process:
                child.process.kill()  # in case its number could not be recorded
                child.process.wait()
        self.children = [child for child in self.children if child.name in spared]
        return [child.name for child in stopped]

    def stop(self) -> None:
        self.stop_all_but({})


def _why_stopped(child: Child) -> str:
    return f"{child.name} stopped: {child.last_words()}"


def _not_ready(child: Child, problem: str) -> str:
    return f"{child.name} is not ready ({problem}); read {child.log}"


def stop_recorded(folder: Path, spared: Collection[str] = ()) -> bool:
    """Stops the children recorded in a folder, the broker last. False if there were none."""
    processes = {
        name: each for name, each in recorded_processes(folder).items() if name not in ("up", *spared)
    }
    broker = [processes.pop(BROKER)] if BROKER in processes else []
    stop_processes(list(processes.values()), STOP_SECONDS)
    stop_processes(broker, 3 * STOP_SECONDS)
    return bool(processes or broker)


@contextmanager
def running_services(settings: Settings, *commands: Sequence[str]) -> Iterator[Supervisor]:
    """For the length of a command such as `replay`. The logs are kept only if it fails."""
    folder = Path(tempfile.mkdtemp(prefix="services-", dir=home()))
    supervisor = Supervisor(folder)
    try:
        for command in commands:
            supervisor.start_service(settings, command)
        yield supervisor
    finally:
        supervisor.stop()
    shutil.rmtree(folder)
