"""Which files have been published, day by day, so that neither a restart nor another server repeats one."""

import hashlib
from collections.abc import Container, Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple

import structlog
from pydantic import BaseModel, Field

from nsebus.receiver.files.download import Completeness, Download
from nsebus.receiver.files.listing import FeedFile
from nsebus.receiver.spool.queue import Spool, SpoolPosition
from nsebus.receiver.state import StateFile

log = structlog.get_logger(__name__)


class SpooledFile(NamedTuple):
    day: date
    key: str
    entries: Sequence[SpoolPosition]
    """Where each of its chunks starts."""


class _Stored(StateFile):
    files: list[SpooledFile] = Field(default_factory=list)


class Unacknowledged:
    """Make it before anything else uses the spool, since it checks what the last run left there."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._path = spool.folder / "files" / "unacknowledged.json"
        self._saved = (_Stored.load(self._path) or _Stored()).files
        self._files = list(self._saved)
        self._lost_earlier = [each for each in self._files if not all(map(spool.has_kept, each.entries))]

    def add(self, file: SpooledFile) -> None:
        self._files.append(file)

    def take_lost(self) -> list[SpooledFile]:
        """Gives those that will never reach Kafka. It lets go of them, and of those that have reached it."""
        start = self._spool.start
        lost = self._lost_earlier
        waiting = []
        for file in self._files:
            if file in lost:
                continue
            if any(map(self._spool.was_skipped, file.entries)):
                lost.append(file)
            elif file.entries[-1] >= start:
                waiting.append(file)
        self._files = waiting
        self._lost_earlier = []
        return lost

    def save(self, *, is_adding: bool) -> bool:
        """A file is added before the ledger is saved, and removed after, so that a crash forgets none."""
        files = list(self._files)
        if is_adding:
            earlier = {(each.day, each.key, each.entries[0]) for each in self._saved}
            files = self._saved + [f for f in files if (f.day, f.key, f.entries[0]) not in earlier]
        if files != self._saved and not _Stored(files=files).save(self._path):
            return False
        self._saved = files
        return True


class FirstRun(StateFile):
    """The day on which the receiver first ran."""

    since: date


class GrowingFile(BaseModel):
    """A published file that its writer may yet add to."""

    size: int
    sha256: str
    was_cut: bool


class DayLedger(StateFile):
    """One day's published files by key. None stands for a file that cannot change."""

    files: dict[str, GrowingFile | None] = Field(default_factory=dict)


class Ledger:
    """The record of published files. It is a JSON file a day, beside the spool."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._days: dict[date, DayLedger] = {}
        self._unsaved: set[date] = set()
        self._unacknowledged = Unacknowledged(spool)
        self.forget_lost()

    def first_day(self, today: date) -> date:
        """The day of the first run. A later run makes up for any days that passed without one."""
        path = self._spool.folder / "files" / "beginning.json"
        beginning = FirstRun.load(path)
        if not beginning:
            beginning = FirstRun(since=today)
            beginning.save(path)
        return beginning.since

    def has(self, file: FeedFile) -> bool:
        return file.key in self._day(file.day).files

    def is_final(self, file: FeedFile) -> bool:
        return self.has(file) and self._day(file.day).files[file.key] is None

    def is_new(self, file: FeedFile, fetched: Download) -> bool:
        """Whether to publish this copy. Another server's sampling of a published file is no news."""
        content = fetched.content
        before = self._day(file.day).files.get(file.key)
        if before is None:
            return not self.has(file)
        if file.is_undated_master and fetched.completeness in (Completeness.CERTAIN, Completeness.LIKELY):
            return self.differs(file, fetched)
        has_grown = len(content) > before.size and _digest(content[: before.size]) == before.sha256
        return has_grown or (before.was_cut and fetched.completeness is not Completeness.CUT)

    def differs(self, file: FeedFile, fetched: Download) -> bool:
        before = self._day(file.day).files[file.key]
        return before is not None and before.sha256 != _digest(fetched.content)

    def add(self, file: FeedFile, fetched: Download, entries: Sequence[SpoolPosition]) -> None:
        content, completeness = fetched
        growing = GrowingFile(
            size=len(content), sha256=_digest(content), was_cut=completeness is Completeness.CUT
        )
        is_final = completeness is Completeness.CERTAIN and not file.is_undated_master
        self._day(file.day).files[file.key] = None if is_final else growing
        self._unsaved.add(file.day)
        self._unacknowledged.add(SpooledFile(file.day, file.key, entries))
        self.save()

    def forget_lost(self) -> bool:
        """Forgets the files that the spool lost before Kafka had them. True if there were any."""
        lost = self._unacknowledged.take_lost()
        for file in lost:
            log.warning(
                "the spool may have lost a file, so it is fetched again", day=str(file.day), file=file.key
            )
            self._day(file.day).files.pop(file.key, None)
            self._unsaved.add(file.day)
        self.save()
        return bool(lost)

    def save(self) -> None:
        """Never ahead of the spool: a crash between the two repeats a file, which the decoder drops."""
        if self._unsaved and self._spool.sync() and self._unacknowledged.save(is_adding=True):
            self._unsaved = {day for day in self._unsaved if not self._days[day].save(self._path(day))}
        if not self._unsaved:
            self._unacknowledged.save(is_adding=False)

    def keep_in_memory(self, days: Container[date]) -> None:
        self._days = {day: kept for day, kept in self._days.items() if day in days or day in self._unsaved}

    def _day(self, day: date) -> DayLedger:
        if day not in self._days:
            self._days[day] = DayLedger.load(self._path(day)) or DayLedger()
        return self._days[day]

    def _path(self, day: date) -> Path:
        return self._spool.folder / "files" / f"{day}.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
