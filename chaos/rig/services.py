"""The nsebus processes. Like a supervisor, it starts again any that ends by itself."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from chaos.checker import Finding, Kind
from chaos.rig.network import HOST
from chaos.waiting import StuckError, wait_for
from nsebus.base.settings import Settings
from nsebus.base.settings.loading import to_environment
from nsebus.localstack.children import Child
from nsebus.runtime.ports import free_port

_DROPPED_SOMETHING = 1  # the exit code of a command that met damaged input
_SAID_WHY = 2  # the exit code of a one-line error, such as that no broker answers
_STOP_SECONDS = 30
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_CHECKOUT = str(Path(__file__).parents[2])  # where a child finds chaos.unprotected


class Stop(NamedTuple):
    role: str
    seconds: float
    is_clean: bool


def kill(*children: Child) -> None:
    """All at once: none is waited for until each has its signal."""
    processes = [child.process for child in children if child.process]
    for process in processes:
        process.kill()
    for process in processes:
        process.wait()


class Service:
    """One receiver, decoder or processor."""

    def __init__(self, role: str, child: Child) -> None:
        self.role, self.child = role, child
        self.crashes: list[Finding] = []
        self._is_wanted = False
        self._mutex = threading.RLock()

    @property
    def process(self) -> "subprocess.Popen[bytes]":
        assert self.child.process
        return self.child.process

    def start(self) -> None:
        with self._mutex:
            self.child.start()
            self._is_wanted = True

    def kill(self) -> None:
        self.let_die()
        kill(self.child)

    def stop(self) -> Stop:
        self.let_die()
        began = time.monotonic()
        self.process.send_signal(signal.SIGTERM)
        while self.child.exit_code is None and time.monotonic() - began < _STOP_SECONDS:
            time.sleep(0.01)
        seconds = time.monotonic() - began
        kill(self.child)
        return Stop(self.role, seconds, self.child.exit_code == 0)

    def tend(self) -> None:
        with self._mutex:
            if self._is_wanted and (code := self.child.exit_code) is not None:
                said = f"{self.child.name} ended with code {code}: {self.child.last_words()}"
                print(f"  {said}", flush=True)
                if code != _SAID_WHY:
                    self.crashes.append(Finding(Kind.CRASHED, said))
                self.child.start()

    def metric(self, name: str) -> float:
        """Summed over its labels, and 0 from a service that does not answer."""
        try:
            with _NO_PROXY.open(f"{self.child.monitor}/metrics", timeout=5) as reply:
                lines = [line for line in reply.read().decode().splitlines(True) if line.startswith(name)]
        except OSError:
            return 0
        families = text_string_to_metric_families("".join(lines))
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)

    def wait_for_metric(self, name: str) -> None:
        wait_for(f"{name} from {self.child.name}", lambda: self.metric(name))

    def let_die(self) -> None:
        """From now until `start`, its end is no crash, and it is not started again."""
        with self._mutex:
            self._is_wanted = False


class Services:
    """The nsebus processes of one prefix."""

    def __init__(self, folder: Path, without: str | None = None, outages: Callable[[], int] = int) -> None:
        self._outages = outages
        self._folder = folder
        self._program = [sys.executable, "-m", *(["chaos.unprotected", without] if without else ["nsebus"])]
        self._made: list[Service] = []
        self._retired: set[Service] = set()
        self._numbers: Counter[str] = Counter()
        self._command_numbers = itertools.count(1)
        self._failed_commands: list[Finding] = []
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._keeper.start()

    def add(self, settings: Settings, role: str, *arguments: str) -> Service:
        self._numbers[role] += 1
        port = free_port()
        name, command = f"{role}-{self._numbers[role]}", [*self._program, role, *arguments]
        environment = self._environment(settings) | {"NSEBUS_MONITOR__PORT": str(port)}
        service = Service(role, Child(name, command, self._folder, environment, f"http://{HOST}:{port}"))
        self._made.append(service)
        service.start()
        return service

    def run(self, settings: Settings, *arguments: str) -> None:
        """Runs a command as an operator would: again if it ends with a one-line error, as in an outage."""
        child = Child(f"command-{next(self._command_numbers)}", [*self._program, *arguments], self._folder)
        child.environment, what = self._environment(settings), f"nsebus {' '.join(arguments)}"

        def has_ended() -> bool:
            if self._closing.is_set():
                raise StuckError(f"the run ended before {what} did")
            if child.process is None or child.exit_code == _SAID_WHY:
                child.start()
            return child.exit_code not in (None, _SAID_WHY)

        def has_ended_or_met_outage(outages: int) -> bool:
            return has_ended() or self._outages() > outages

        try:
            while not has_ended():  # each outage gives it its time afresh
                wait_for(f"{what} ({child.name})", partial(has_ended_or_met_outage, self._outages()))
        finally:
            kill(child)
        if child.exit_code not in (0, _DROPPED_SOMETHING) or b"Traceback" in child.log.read_bytes():
            self._failed_commands.append(
                Finding(Kind.CRASHED, f"{what} ({child.name}): {child.last_words()}")
            )

    def retire(self, service: Service) -> Stop:
        self._retired.add(service)
        return service.stop()

    def running(self, role: str | None = None) -> list[Service]:
        return [each for each in self._made if each not in self._retired and role in (None, each.role)]

    @property
    def crashes(self) -> list[Finding]:
        return [crash for service in self._made for crash in service.crashes] + self._failed_commands

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        for service in self._made:
            service.kill()

    def _environment(self, settings: Settings) -> dict[str, str]:
        paths = os.pathsep.join(filter(None, (_CHECKOUT, os.environ.get("PYTHONPATH"))))
        return to_environment(settings) | {"NSEBUS_HOME": str(self._folder), "PYTHONPATH": paths}

    def _keep(self) -> None:
        while not self._closing.wait(0.5):
            for service in self.running():
                service.tend()
