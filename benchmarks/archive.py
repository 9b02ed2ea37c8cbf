"""What the archive costs, and whether that grows with the days that it keeps.

Each day has a master, quotes and end-of-day records, and goes through the decoder and the processor. Every
25th also has the benchmark's whole load of quotes, under a second source.
"""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from functools import partial
from itertools import count, islice
from typing import NamedTuple

from confluent_kafka import TopicPartition

from benchmarks.client import REPORTING_PEAK
from benchmarks.report import Limit, Ratio, Row, interleaved
from benchmarks.rig import RECEIPT, Rig, kept_on_disk
from nsebus.base.settings.loading import to_environment
from nsebus.base.waiting import wait_for
from nsebus.bus.cluster import Bus
from nsebus.bus.raw import Raw
from nsebus.client import history, subscribe, topics
from nsebus.core.provision import provision
from nsebus.localstack.supervisor import running_services
from nsebus.simulator.days.fo import fo_day
from nsebus.transfer.ingest import ingest
from nsebus.transfer.waiting import wait_until_decoded, wait_until_flushed

_DATES = list(islice((d for n in count() if (d := date(2024, 12, 31) - timedelta(n)).weekday() < 5), 250))
"""The newest first."""
_CONTRACTS = 500


class Run(NamedTuple):
    seconds: float
    megabytes: float
    first_line_seconds: float


def rows(rig: Rig) -> Iterator[Row]:
    with rig.bus() as year, rig.bus() as week:
        with _services(week):
            _load(rig, week, _DATES[1:5])
            _nsebus(week, "archive")
            decoding = _load(rig, week, _DATES[:1])
            archiving = _nsebus(week, "archive")
            from_kafka = [_subscription_rate(week) for _ in range(rig.runs)]
        with _services(year):
            _load(rig, year, _DATES)
            whole_year = _nsebus(year, "archive")
        work = f"Archiving a day of {rig.quotes:,} quotes, with its raw records"
        yield Ratio(work, [archiving.seconds], "decoding it", [decoding], 1, " s", at_most=True)
        work = "Peak memory archiving a year"
        yield Ratio(
            work, [whole_year.megabytes], "that one day", [archiving.megabytes], 1.5, " MB", at_most=True
        )
        for name, read in (("`history`", _history), ("`reconcile`", _reconcile), ("`days`", _days)):
            ours, baseline = interleaved(rig.runs, partial(read, year), partial(read, week))
            yield Ratio(
                f"One day's {name}, with a year kept", ours, "a week", baseline, 1.5, " s", at_most=True
            )
        _expire(week, topics.FO_QUOTE)
        from_archive = [_subscription_rate(week) for _ in range(rig.runs)]
        yield Ratio("A subscription out of the archive", from_archive, "out of Kafka", from_kafka, 1)
        of_year, of_week = _restore(year), _restore(week)
        yield Limit(
            "`restore` of a year, until the current values are back", [of_year.first_line_seconds], 60, " s"
        )
        yield Ratio(
            "Its peak memory", [of_year.megabytes], "a week", [of_week.megabytes], 1.5, " MB", at_most=True
        )


@contextmanager
def _services(bus: Bus) -> Iterator[None]:
    with running_services(bus.settings, ["decode"], ["process"]) as services:
        services.wait_until_healthy(services.children)
        yield


def _load(rig: Rig, bus: Bus, dates: list[date]) -> float:
    """Gives the seconds from the start of the last large day's loading until it was decoded."""
    seconds = 0.0
    for day in reversed(dates):
        receipt = RECEIPT._replace(trade_date=day)
        written = ingest(
            bus, "fo", "fo", (Raw(receipt, data) for data in kept_on_disk(f"day-{day}", partial(_day, day)))
        )
        if _DATES.index(day) % 25 == 0:
            wait_until_flushed(bus, "fo", written.stop)
            batches = rig.quote_batches
            began = time.perf_counter()
            wait_until_decoded(
                bus, "large", ingest(bus, "large", "fo", (Raw(receipt, data) for data in batches)).stop
            )
            seconds = time.perf_counter() - began
    wait_until_flushed(bus, "fo", written.stop)
    return seconds


def _day(day: date) -> list[bytes]:
    return [batch.data for batch in fo_day(day, contracts=_CONTRACTS, quotes=_CONTRACTS, minutes=10).batches]


def _history(bus: Bus) -> float:
    began = time.perf_counter()
    if not history(topics.FO_QUOTE, source="fo", start=_DATES[1], end=_DATES[0], settings=bus.settings):
        raise RuntimeError("the day has no quotes")
    return time.perf_counter() - began


def _reconcile(bus: Bus) -> float:
    return _nsebus(bus, "reconcile", "--date", str(_DATES[1]), "--source", "fo").seconds


def _days(bus: Bus) -> float:
    return _nsebus(bus, "days", "--date", str(_DATES[1])).seconds


def _subscription_rate(bus: Bus) -> float:
    began = time.perf_counter()
    with subscribe(topics.FO_QUOTE, trade_date=_DATES[0], end="end", settings=bus.settings) as quotes:
        return sum(1 for _ in quotes) / (time.perf_counter() - began)


def _expire(bus: Bus, topic: str) -> None:
    ends = [TopicPartition(bus.topic(topic), number, -1) for number in range(bus.settings.partitions)]
    for outcome in bus.admin.delete_records(ends).values():
        outcome.result()


def _restore(bus: Bus) -> Run:
    before = history(topics.LATEST, source="fo", settings=bus.settings)["last_price"]
    for outcome in bus.admin.delete_topics(list(map(bus.topic, bus.partition_counts()))).values():
        outcome.result()
    wait_for(lambda: not Bus(bus.settings).partition_counts())
    provision(Bus(bus.settings))
    with _services(bus):
        run = _nsebus(bus, "restore")
    if not history(topics.LATEST, source="fo", settings=bus.settings)["last_price"].equals(before):
        raise RuntimeError("the current values differ after restore")
    return run


def _nsebus(bus: Bus, *arguments: str) -> Run:
    command = [sys.executable, "-c", REPORTING_PEAK, *arguments]
    began = time.perf_counter()
    with subprocess.Popen(
        command, env=os.environ | to_environment(bus.settings), stdout=subprocess.PIPE
    ) as process:
        assert process.stdout
        process.stdout.readline()
        first_line = time.perf_counter() - began
        said = process.stdout.read()
    if process.returncode:
        raise RuntimeError(f"nsebus {arguments[0]} failed: {said[-500:]!r}")
    return Run(time.perf_counter() - began, int(said.split()[-1]) / 1024, first_line)
