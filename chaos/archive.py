"""Loads, expires, archives and loses days at random. Each read must equal a clean load's, or be refused."""

import os
import subprocess
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from confluent_kafka import TopicPartition
from pyarrow import fs

from chaos.loading import GAPS, Load, simulated_day, wrong_day
from chaos.schedule import LOADED_FEEDS
from chaos.waiting import wait_for
from nsebus.base.settings import Settings, parse_settings
from nsebus.base.settings.loading import to_environment
from nsebus.bus.catalogue import catalogue
from nsebus.bus.cluster import Bus
from nsebus.bus.reading import kept_ranges
from nsebus.client import IncompleteError, history, subscribe
from nsebus.core.provision import provision
from nsebus.diagnostics.days import summarise_days
from nsebus.feeds.catalogue import SPECS
from nsebus.localstack.kafka.local import local_kafka
from nsebus.localstack.supervisor import running_services
from nsebus.reader.days import DayCatalogue
from nsebus.simulator.faults import Faults
from nsebus.simulator.output import write_day
from tests.support.s3 import running_s3

_DATES = [date(2025, 6, 4) + timedelta(weeks=n) for n in range(3)]
_HOW_IT_ARRIVED = {"version", "raw_offset", "ts_recv", "known_at", "filing_known_at", "late", "gaps"}
_TABLES = ("latest", "latest-open-interest", "instruments", "actions", "shareholding", "results", "bars.1d")


def run_archive_trials(folder: Path, seeds: Sequence[int], faults: int) -> bool:
    """Each seed runs on a folder and on S3. Says whether nothing was found."""
    os.environ["NSEBUS_HOME"] = str(folder / "home")
    findings = 0
    with local_kafka(folder) as kafka, running_s3(folder / "s3") as (bucket, bucket_files):
        for seed in seeds:
            days = _Days(folder / f"days-{seed}", seed)
            clean = _settings(kafka, f"clean{seed}", {"location": "none"})
            with _pipeline(clean):
                for load in days.right:
                    _nsebus(clean, *load.command, "--wait")
            on_s3 = bucket | {"location": f"{bucket['location']}{seed}"}
            for kind, files, archive in (
                ("folder", fs.LocalFileSystem(), {"location": str(folder / f"archive-{seed}")}),
                ("s3", bucket_files, on_s3),
            ):
                with _Trial(_settings(kafka, f"{kind}{seed}", archive), clean, days, files, seed) as trial:
                    trial.run(faults)
                print(f"Seed {seed} on {kind}: {dict(trial.faults)}; reads {dict(trial.reads)}", flush=True)
                findings += trial.reads["wrong"]
    return not findings


class _Days:
    """Each day of each feed on disk: as it was, with gaps, and another under its date."""

    def __init__(self, folder: Path, seed: int) -> None:
        folder.mkdir()
        self.right: list[Load] = []
        self.gapped: dict[Load, Load] = {}
        self.wrong: dict[Load, Load] = {}
        for on in _DATES:
            for feed in LOADED_FEEDS:
                day = simulated_day(feed, on, seed)
                right, gapped, wrong = (Load(feed, feed, on, folder / f"{feed}-{on}-{n}") for n in range(3))
                write_day(day, right.path, Faults({}, seed))
                write_day(day, gapped.path, Faults(GAPS, seed))
                write_day(wrong_day(day, seed), wrong.path, Faults({}, seed))
                self.right.append(right)
                self.gapped[right] = gapped
                self.wrong[right] = wrong


class _Trial(ExitStack):
    def __init__(self, settings: Settings, clean: Settings, days: _Days, files: Any, seed: int) -> None:
        super().__init__()
        self.faults: Counter[str] = Counter()
        self.reads: Counter[str] = Counter()
        self._settings = settings
        self._clean = clean
        self._days = days
        self._files = files
        self._root = (settings.archive.location or "").removeprefix("s3://")
        self._random = Random(f"{settings.prefix} {seed}")
        self._run = partial(_nsebus, settings)
        self._gapped: set[Load] = set()
        self._loaded: set[Load] = set()
        """The days that were given in full."""
        self._copies: list[tuple[str, bytes]] = []

    def run(self, faults: int) -> None:
        self.enter_context(_pipeline(self._settings))
        weights: dict[Callable[[], object], int] = {
            self._load: 6,
            self._archive: 4,
            self._expire: 3,
            self._kill_the_archive: 2,
            self._retract: 1,
            self._repair: 1,
            self._put_back_an_old_copy: 1,
            self._lose_the_cluster: 1,
        }
        every = [self._load, self._archive, *weights]
        for fault in (*every, *self._random.choices([*weights], [*weights.values()], k=faults))[:faults]:
            name = fault.__name__.replace("_", " ").strip()
            print(name, flush=True)
            self.faults[name] += 1
            fault()
            self._check(self._random.sample(sorted(self._loaded), min(3, len(self._loaded))))
        self._mend()
        refused = self.reads["refused"]
        self._check(self._days.right)
        for topic in _TABLES:
            self._compare(topic, partial(_table, topic))
        self.reads["wrong"] += self.reads["refused"] - refused

    def _load(self) -> None:
        day = self._random.choice(self._days.right)
        if day in self._gapped | self._loaded or self._random.random() < 0.5:
            self._run(*day.command, "--wait")
            self._loaded.add(day)
        else:
            self._run(*self._days.gapped[day].command, "--wait")
            self._gapped.add(day)

    def _retract(self) -> None:
        day = self._random.choice(self._days.right)
        self._run("retract", day.source, "--date", str(day.date), "--yes")
        self._run(*self._days.wrong[day].command, "--wait")
        self._archive()
        self._reload(day)

    def _reload(self, day: Load) -> None:
        self._run("retract", day.source, "--date", str(day.date), "--yes")
        self._run(*day.command, "--wait")
        self._loaded.add(day)

    def _repair(self) -> None:
        for day in self._random.sample(sorted(self._loaded), min(1, len(self._loaded))):
            self._run(
                "repair", day.source, "--date", str(day.date), *["--afresh"] * self._random.randrange(2)
            )

    def _archive(self) -> None:
        self._run("archive")
        found = self._files.get_file_info(fs.FileSelector(self._root, allow_not_found=True, recursive=True))
        quotes = sorted(each.path for each in found if each.is_file and ".quote/" in each.path)
        for path in self._random.sample(quotes, min(2, len(quotes))):
            self._copies.append((path, self._files.open_input_file(path).read()))

    def _kill_the_archive(self) -> None:
        self._load()
        self._run("archive", seconds=self._random.uniform(1.5, 5))

    def _put_back_an_old_copy(self) -> None:
        for path, data in self._random.sample(self._copies, min(2, len(self._copies))):
            self._files.create_dir(path.rpartition("/")[0])
            with self._files.open_output_stream(path) as file:
                file.write(data)

    def _expire(self) -> None:
        """Each partition loses nothing, a part or all."""
        bus = Bus(self._settings)
        known = catalogue(self._settings)
        markets = {f"raw.{feed}" for feed in LOADED_FEEDS if SPECS[feed].market}
        counts = {
            n: c for n, c in bus.partition_counts().items() if n in markets or (n in known and known[n].days)
        }
        kept = kept_ranges(
            bus, [(bus.topic(name), n) for name, count in counts.items() for n in range(count)]
        )
        cuts = [
            TopicPartition(*at, self._random.choice([span.start, self._random.choice(span), span.stop]))
            for at, span in sorted(kept.items())
            if span
        ]
        for outcome in bus.admin.delete_records(cuts).values() if cuts else ():
            outcome.result()

    def _lose_the_cluster(self) -> None:
        """After a run of the archive, since what that has never seen leaves no trace."""
        self._archive()
        self.close()
        bus = Bus(self._settings)
        for outcome in bus.admin.delete_topics(list(map(bus.topic, bus.partition_counts()))).values():
            outcome.result()
        wait_for("the topics to go", lambda: not Bus(self._settings).partition_counts())
        self.enter_context(_pipeline(self._settings))
        self._check(sorted(self._loaded)[:2])
        self._load()
        self._run("restore", seconds=self._random.uniform(1.5, 6))
        self._run("restore")

    def _mend(self) -> None:
        """By the remedies that the refusals name."""
        for day in self._days.right:
            if day not in self._loaded:
                self._run(*day.command, "--wait")
        for each in summarise_days(DayCatalogue.of(Bus(self._settings)), verifies=True):
            which = each.source, "--date", str(each.trade_date)
            if not each.whole and self._run("repair", *which, "--afresh"):
                self._run("retract", *which, "--yes")
                for day in self._days.right:  # a Snapshot master is of the day before its load
                    if day.source == each.source and 0 <= (day.date - each.trade_date).days <= 1:
                        self._run(*day.command, "--wait")
        self._archive()

    def _check(self, days: Sequence[Load]) -> None:
        for day in days:
            is_market = SPECS[day.feed].market
            for topic in (f"{day.feed}.quote", "bars.1m") if is_market else ("corporate.announcement",):
                for read in (_history, _subscription):
                    self._compare(
                        f"{read.__name__} of {topic}, {day.source} on {day.date}", partial(read, topic, day)
                    )

    def _compare(self, what: str, read: Callable[[Settings], list[str]]) -> None:
        try:
            found = Counter(read(self._settings))
            clean = Counter(read(self._clean))
            outcome = "right" if found == clean else "wrong"
            what += f", which has {min(found - clean, default=None)} for {min(clean - found, default=None)}"
        except IncompleteError as error:
            outcome = "refused"
            what = str(error)
        self.reads[outcome] += 1
        if outcome != "right":
            print(f"  {outcome}: {what}", flush=True)


def _table(topic: str, settings: Settings, **options: Any) -> list[str]:
    return list(map(_essence, history(topic, settings=settings, **options).to_pylist()))


def _history(topic: str, day: Load, settings: Settings) -> list[str]:
    return _table(topic, settings, source=day.source, start=day.date, end=day.date + timedelta(1))


def _subscription(topic: str, day: Load, settings: Settings) -> list[str]:
    with subscribe(topic, settings=settings, source=day.source, trade_date=day.date, end="end") as records:
        return [_essence(record._asdict()) for record in records]


def _essence(record: dict[str, Any]) -> str:
    return repr({name: value for name, value in record.items() if name not in _HOW_IT_ARRIVED})


def _settings(kafka: str, prefix: str, archive: dict[str, str]) -> Settings:
    return parse_settings(
        {"kafka": {"bootstrap_servers": kafka}, "prefix": prefix, "partitions": 2, "archive": archive}
    )


@contextmanager
def _pipeline(settings: Settings) -> Iterator[None]:
    provision(Bus(settings))
    with running_services(settings, ["decode"], ["process"]):
        yield


def _nsebus(settings: Settings, *arguments: str, seconds: float | None = None) -> int:
    """Gives its exit code. It is killed after so many seconds. A traceback ends the run."""
    command = [sys.executable, "-m", "nsebus", *arguments]
    with suppress(subprocess.TimeoutExpired):
        done = subprocess.run(
            command,
            env=os.environ | to_environment(settings),
            capture_output=True,
            text=True,
            timeout=seconds,
        )
        if "Traceback" in done.stderr:
            raise RuntimeError(f"{arguments} crashed: {done.stderr}")
        if done.returncode:
            print(f"  {' '.join(arguments)}: {done.stderr.strip()[-300:]}", flush=True)
        return done.returncode
    return -1
