"""The nsebus processes. Like a supervisor, it starts again any that ends by itself."""

import os
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from chaos.checker import Finding, Kind
from chaos.rig.network import HOST
from nsebus.base.ports import free_port
from nsebus.base.settings import Settings
from nsebus.base.settings.loading import to_environment
from nsebus.localstack.children import Child

_SAID_WHY = 2  # the exit code of a one-line error, such as that no broker answers
_STOP_SECONDS = 30
_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_CHECKOUT = str(Path(__file__).parents[2])  # where a child finds chaos.unprotected


class Stop(NamedTuple):
    role: str
    seconds: float
    is_clean: bool


def kill(child: Child) -> None:
    if child.process:
        child.process.kill()
        child.process.wait()


class Service:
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
        self._give_up()
        kill(self.child)

    def stop(self) -> Stop:
        self._give_up()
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

    def _give_up(self) -> None:
        with self._mutex:
            self._is_wanted = False


class Fleet:
    def __init__(self, folder: Path, without: str | None = None) -> None:
        self._folder = folder
        self._program = ["chaos.unprotected", without] if without else ["nsebus"]
        self._made: list[Service] = []
        self._retired: set[Service] = set()
        self._numbers: Counter[str] = Counter()
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep, daemon=True)
        self._keeper.start()

    def add(self, settings: Settings, role: str, *arguments: str) -> Service:
        self._numbers[role] += 1
        port = free_port()
        paths = os.pathsep.join(filter(None, (_CHECKOUT, os.environ.get("PYTHONPATH"))))
        own = {"NSEBUS_MONITOR__PORT": str(port), "NSEBUS_HOME": str(self._folder), "PYTHONPATH": paths}
        command = [sys.executable, "-m", *self._program, role, *arguments]
        name, environment = f"{role}-{self._numbers[role]}", to_environment(settings) | own
        service = Service(role, Child(name, command, self._folder, environment, f"http://{HOST}:{port}"))
        self._made.append(service)
        service.start()
        return service

    def retire(self, service: Service) -> Stop:
        self._retired.add(service)
        return service.stop()

    def running(self, role: str | None = None) -> list[Service]:
        return [each for each in self._made if each not in self._retired and role in (None, each.role)]

    @property
    def crashes(self) -> list[Finding]:
        return [crash for service in self._made for crash in service.crashes]

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        for service in self._made:
            service.kill()

    def _keep(self) -> None:
        while not self._closing.wait(0.5):
            for service in self.running():
                service.tend()
