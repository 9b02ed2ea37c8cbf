"""Times the worker processes of a supervisor."""

import time
from statistics import mean
from typing import NamedTuple

import psutil

from nsebus.localstack.supervisor import Supervisor


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    """Of one worker: the mean, if there are several."""


def processes_of(services: Supervisor) -> list[psutil.Process]:
    return [psutil.Process(child.process.pid) for child in services.children if child.process]


class Stopwatch:
    """Runs from when it is made."""

    def __init__(self, services: Supervisor) -> None:
        self._processes = processes_of(services)
        self._start = self._now()

    def read(self) -> Run:
        return Run(*(now - start for now, start in zip(self._now(), self._start, strict=True)))

    def _now(self) -> Run:
        return Run(time.perf_counter(), mean(sum(each.cpu_times()[:2]) for each in self._processes))
