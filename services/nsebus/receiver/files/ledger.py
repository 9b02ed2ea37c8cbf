"""Which files have been published, day by day, so that neither a restart nor another server repeats one."""

import hashlib
from collections.abc import Container, Sequence
from datetime import date
from pathlib import Path

import structlog
from pydantic import BaseModel, Field

from nsebus.receiver.files.settling import Fetched
from nsebus.receiver.files.unacknowledged import SpooledFile, Unacknowledged
from nsebus.receiver.files.walk import Found
from nsebus.receiver.files.wholeness import Wholeness
from nsebus.receiver.spool.queue import Position, Spool
from nsebus.receiver.state import StateFile

log = structlog.get_logger(__name__)


class Beginning(StateFile):
    since: date


class Unproven(BaseModel):
    """A published file that nothing proved whole, so that its writer may yet add to it."""

    size: int
    sha256: str
    was_cut: bool


class DayLedger(StateFile):
    files: dict[str, Unproven | None] = Field(default_factory=dict)


class Ledger:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._days: dict[date, DayLedger] = {}
        self._unsaved: set[date] = set()
        self._unacknowledged = Unacknowledged(spool)
        self.forget_lost()

    def first_day(self, today: date) -> date:
        """The day of the first run. A later run makes up for any days that passed without one."""
        path = self._spool.folder / "files" / "beginning.json"
        if not (beginning := Beginning.load(path)):
            beginning = Beginning(since=today)
            beginning.save(path)
        return beginning.since

    def has(self, file: Found) -> bool:
        return file.key in self._day(file.day).files

    def is_final(self, file: Found) -> bool:
        return self.has(file) and self._day(file.day).files[file.key] is None

    def is_news(self, file: Found, fetched: Fetched) -> bool:
        """Whether to publish this copy. Another server's sampling of a published file is no news."""
        content, before = fetched.content, self._day(file.day).files.get(file.key)
        if before is None:
            return not self.has(file)
        has_grown = len(content) > before.size and _digest(content[: before.size]) == before.sha256
        return has_grown or (before.was_cut and fetched.wholeness is not Wholeness.CUT)

    def differs(self, file: Found, fetched: Fetched) -> bool:
        before = self._day(file.day).files[file.key]
        return before is not None and before.sha256 != _digest(fetched.content)

    def add(self, file: Found, fetched: Fetched, entries: Sequence[Position]) -> None:
        content, wholeness = fetched
        unproven = Unproven(size=len(content), sha256=_digest(content), was_cut=wholeness is Wholeness.CUT)
        self._day(file.day).files[file.key] = None if wholeness is Wholeness.PROVEN else unproven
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
