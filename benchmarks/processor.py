"""Processor processes, from a decoded day to committed bars."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from benchmarks import decoder
from benchmarks.report import Ratio, Row
from benchmarks.rig import Rig, raws_of
from benchmarks.workers import Run, Stopwatch
from nsebus.bus.cluster import Bus
from nsebus.core.groups import PROCESSORS, members
from nsebus.core.jobs import MARKETS
from nsebus.core.progress import all_shards, read_progress, wait_for_processors
from nsebus.localstack.supervisor import running_services

_HELD_MS = 600_000


def rows(rig: Rig) -> Iterator[Row]:
    decoded, alone, halves = [], [], []
    for _ in range(rig.runs):
        with rig.bus() as bus, held_back(bus) as release:
            decoded.append(rig.quotes / decoder.run(bus, raws_of(rig.day)).seconds)
            alone.append(run(bus, release))
        with rig.bus() as bus, held_back(bus) as release:
            decoder.run(bus, raws_of(rig.day))
            halves.append(run(bus, release, processors=2).cpu_seconds)
    rates, whole = [rig.quotes / each.seconds for each in alone], [each.cpu_seconds for each in alone]
    yield Ratio(
        "One processor, decoded day to committed bars", rates, "one decoder on that day", decoded, 0.6
    )
    yield Ratio("CPU of each of two processors", halves, "one alone", whole, 0.62, " s", at_most=True)


@contextmanager
def held_back(bus: Bus) -> Iterator[Callable[[], None]]:
    """An open transaction hides what is decoded meanwhile. It gives the call that aborts it."""
    producer = bus.producer({"transactional.id": bus.topic("bench"), "transaction.timeout.ms": _HELD_MS})
    producer.init_transactions()
    producer.begin_transaction()
    for topic in MARKETS.topics:
        for partition in range(bus.settings.partitions):
            producer.produce(bus.topic(topic), b"", partition=partition)
    producer.flush()
    yield producer.abort_transaction


def run(bus: Bus, release: Callable[[], None], processors: int = 1) -> Run:
    """The clock starts when the processors own their shards, with the whole day waiting."""
    with running_services(bus.settings, *[["process"]] * processors) as services:
        while not _have_settled(bus, processors):
            services.check()
            time.sleep(0.2)
        time.sleep(2)  # for the shards that have just moved to be loaded
        stopwatch = Stopwatch(services)
        release()
        wait_for_processors(bus, services.check)
        return stopwatch.read()


def _have_settled(bus: Bus, processors: int) -> bool:
    shards = [member.shards for member in members(bus, PROCESSORS)]
    has_shared = len(shards) == processors and all(shards)
    return has_shared and all(said.commits for said in read_progress(bus, all_shards(bus)).values())
