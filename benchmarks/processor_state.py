"""A processor's memory over a whole day of 100,000 active instruments, and its restart with that state."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import date
from typing import NamedTuple

import psutil

from benchmarks.rig import kept_on_disk
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw, Receipt
from nsebus.core.progress import wait_for_processors
from nsebus.localstack.children import Child
from nsebus.localstack.supervisor import Supervisor, running_services
from nsebus.simulator.days.day import FULL_DAY_MINUTES, Batch, session_of
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded

_DAY = date(2025, 11, 14)
_AFTER_THE_KILL = 50
"""Batches of quotes."""


class StateFigures(NamedTuple):
    peak_megabytes: float
    """Resident, of the first processor and of the one that takes its place."""
    restart_seconds: float
    """From SIGKILL just before the close until the next quotes' bars are committed."""


def measure(bus: Bus, contracts: int = 100_000, quotes: int = 3_000_000) -> StateFigures:
    """The bus's topics must be empty. Every contract trades."""
    batches = kept_on_disk(
        f"all-trade-{contracts}-{quotes}",
        lambda: fo_day(_DAY, contracts=contracts, quotes=quotes, all_trade=True).batches,
    )
    closes = session_of(_DAY, FULL_DAY_MINUTES).close
    resumed = sum(batch.at < closes for batch in batches)
    killed = resumed - _AFTER_THE_KILL
    with running_services(bus.settings, ["decode"], ["process"]) as services:
        processor = services.children[1]
        with _peak_memory(processor) as peaks:
            _play(bus, services, batches[:killed])
            killed_at = time.monotonic()
            assert processor.process
            processor.process.kill()
            processor.process.wait()
            processor.start()
            _play(bus, services, batches[killed:resumed])
            restart_seconds = time.monotonic() - killed_at
            _play(bus, services, batches[resumed:])
    return StateFigures(max(peaks) / 1e6, restart_seconds)


def _play(bus: Bus, services: Supervisor, batches: Sequence[Batch]) -> None:
    raws = (Raw(Receipt("fo", _DAY, batch.at, "benchmark"), batch.data) for batch in batches)
    wait_until_decoded(bus, "fo", ingest(bus, "fo", "fo", raws).stop, services.check)
    wait_for_processors(bus, services.check)


@contextmanager
def _peak_memory(child: Child) -> Iterator[list[int]]:
    samples: list[int] = []
    stopping = threading.Event()

    def sample() -> None:
        while not stopping.wait(0.05):
            with suppress(psutil.Error):
                if child.process:
                    samples.append(psutil.Process(child.process.pid).memory_info().rss)

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        stopping.set()
