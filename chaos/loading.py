"""Loads days badly and puts them right, with the commands that an operator would use."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import date, timedelta
from itertools import count
from pathlib import Path
from typing import NamedTuple

from chaos.rig.services import Services
from chaos.schedule import LOADED_FEEDS, Fault, FaultKind
from nsebus.base.settings import Feed, Settings
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator import faults as mishaps
from nsebus.simulator.days.catalogue import Size, make_day
from nsebus.simulator.days.corporate import corporate_day
from nsebus.simulator.days.day import SimulatedDay
from nsebus.simulator.output import write_day

_SIZE = Size(contracts=20, quotes=600, securities=5, companies=2, minutes=20)
_MIDDLE_DATE = date(2025, 6, 4)
_FIRST_COMPANY = 10_000  # a rollup's key has no source, so these stay clear of the live feeds'
GAPS = {mishaps.Fault.DROP: 4, mishaps.Fault.REORDER: 2, mishaps.Fault.REPEAT: 2}


class Load(NamedTuple):
    """A day on disk, and the source that it is for."""

    source: str
    feed: Feed
    date: date
    path: Path

    @property
    def command(self) -> list[str]:
        return [
            "ingest",
            str(self.path),
            "--feed",
            self.feed,
            "--source",
            self.source,
            "--date",
            str(self.date),
        ]


class Loader:
    """Works in the background, through the rounds that follow. Each feed's days share a source."""

    def __init__(self, services: Services, settings: Settings, folder: Path, seed: int) -> None:
        self.right_days: list[Load] = []
        """Loading each of these once must give the same derived records."""
        self._services, self._settings, self._folder, self._seed = services, settings, folder, seed
        self._dates, self._numbers = _dates(), count(1)
        self._queues = {feed: ThreadPoolExecutor(1) for feed in LOADED_FEEDS}
        self._begun: list[Future[None]] = []

    def begin(self, fault: Fault) -> None:
        feed = LOADED_FEEDS[fault.target]
        self._begun.append(self._queues[feed].submit(self._load, fault, feed, next(self._dates)))

    def fill(self, source: str, day: SimulatedDay) -> None:
        """Loads the whole of a live source's day, over what its receivers got."""
        self._load_right_day(self._write(source, day))

    def wait(self) -> None:
        for outcome in self._begun:
            outcome.result()

    def close(self) -> None:
        for queue in self._queues.values():
            queue.shutdown(wait=False, cancel_futures=True)

    def _load(self, fault: Fault, feed: Feed, on: date) -> None:
        kind, source, day = fault.kind, f"loaded-{feed}", simulated_day(feed, on, self._seed)
        if kind is FaultKind.RETRACT_DAY:
            self._run(*self._write(source, wrong_day(day, self._seed)).command, "--wait")
            self._run("retract", source, "--date", str(on), "--yes")
        else:
            # Another copy of a file with a bad row is a conflict, which no repair settles.
            is_damaged = kind is FaultKind.REPAIR_DAY and feed != "stockwise"
            self._run(
                *self._write(source, day, GAPS | {mishaps.Fault.CORRUPT: 3 * is_damaged}).command, "--wait"
            )
        self._load_right_day(self._write(source, day))
        if kind is FaultKind.REPAIR_DAY:
            self._run("repair", source, "--date", str(on), *["--afresh"] * (fault.pick % 2))

    def _load_right_day(self, load: Load) -> None:
        self._run(*load.command)
        self.right_days.append(load)

    def _write(self, source: str, day: SimulatedDay, counts: dict[mishaps.Fault, int] | None = None) -> Load:
        path = self._folder / f"{next(self._numbers)}-{source}"
        write_day(day, path, mishaps.Faults(counts or {}, self._seed))
        return Load(source, day.feed, day.date, path)

    def _run(self, *arguments: str) -> None:
        self._services.run(self._settings, *arguments)


def load_once(services: Services, settings: Settings, days: Sequence[Load]) -> None:
    """The clean load: each source's days in the order of their dates."""

    def load(source: str) -> None:
        for day in sorted((day for day in days if day.source == source), key=lambda day: day.date):
            services.run(settings, *day.command)

    with ThreadPoolExecutor() as pool:
        list(pool.map(load, {day.source for day in days}))


def _dates() -> Iterator[date]:
    """Wednesdays, in turn newer and older than all before them."""
    return (_MIDDLE_DATE + timedelta(weeks=number * (-1) ** number) for number in count())


def simulated_day(feed: Feed, on: date, seed: int, size: Size = _SIZE) -> SimulatedDay:
    if SPECS[feed].market:
        return make_day(feed, on, seed, size)
    return corporate_day(feed, on, seed, companies=size.companies, first=_FIRST_COMPANY, minutes=size.minutes)


def wrong_day(right: SimulatedDay, seed: int) -> SimulatedDay:
    """Other prices, more instruments and a longer session, so that anything left of it shows."""
    size = _SIZE._replace(contracts=25, securities=7, companies=3, minutes=25)
    wrong = simulated_day(right.feed, right.date, seed + 1, size)
    if right.feed == "snapshot":  # its first file is the day before's master, which this date does not own
        return replace(wrong, files=[right.files[0], *wrong.files[1:]])
    return wrong
