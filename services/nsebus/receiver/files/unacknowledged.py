"""The files that only the spool holds, so that one which the spool loses is fetched again."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from pydantic import Field

from nsebus.receiver.spool.queue import Spool, SpoolPosition
from nsebus.receiver.state import StateFile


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
        start, lost, waiting = self._spool.start, self._lost_earlier, []
        for file in self._files:
            if file in lost:
                continue
            if any(map(self._spool.was_skipped, file.entries)):
                lost.append(file)
            elif file.entries[-1] >= start:
                waiting.append(file)
        self._files, self._lost_earlier = waiting, []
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
