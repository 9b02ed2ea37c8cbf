"""Finds a product's files under a root, whether laid out as on NSE's servers or in one flat folder."""

from datetime import date
from pathlib import PurePosixPath
from typing import NamedTuple

import structlog

from nsebus.base.clock import MINUTE, SECOND, trade_date_at
from nsebus.feeds.files import CSV, MASTER, FileName, folder_date, parse_name
from nsebus.receiver.files.store import DirEntry, FileStore
from nsebus.receiver.status import ReceiverStatus
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

_DEEPEST = 4
_NO_MASTERS_IN = ("DATA", "BHAVCOPY")
_MASTER_SEARCH_FOLDERS = 30
_LATEST_SECONDS = 1 << 32


class FeedFile(NamedTuple):
    """A file of a known kind."""

    entry: DirEntry
    name: FileName
    day: date
    """The date in its name or folder, else that on which it was written. `FileDater` may correct it."""

    @property
    def base_name(self) -> str:
        return self.entry.path.name.encode(errors="replace").decode()

    @property
    def order(self) -> tuple[date, tuple[bool, bool, int, int], str]:
        return self.day, self.name.order, self.key

    @property
    def is_undated_master(self) -> bool:
        """It is replaced in place, and nothing in it tells its date."""
        return self.name.kind == MASTER and self.name.day is None

    @property
    def key(self) -> str:
        """The same for any server's copy of one of a day's files, however its name is spelt."""
        if self.name.kind == CSV:
            return self.base_name.lower().removesuffix(".gz")
        return f"{self.name.number}.{self.name.kind}"


class FileLister:
    """Lists a source's folders, and leaves out the past days' once they have stopped changing."""

    def __init__(self, status: ReceiverStatus, root: PurePosixPath, since: date) -> None:
        self.trouble: str | None = None
        """What the last listing could not list."""
        self._status = status
        self._root = root
        self._since = since
        self._unchanged_since: dict[PurePosixPath, tuple[DirEntry, int]] = {}
        self._skipped: set[PurePosixPath] = set()

    async def list_files(self, store: FileStore) -> list[FeedFile]:
        """The files from `since` on, after the newest earlier master, in the order to publish them."""
        self.trouble = None
        found = await self._within(store, await store.list(self._root), 1)
        earlier = [file for file in found if file.day < self._since and file.name.kind == MASTER]
        wanted = [file for file in found if file.day >= self._since]
        wanted += sorted(earlier, key=lambda file: file.day)[-1:]
        return sorted(wanted, key=lambda file: file.order)

    def keep_looking_at(self, file: FeedFile) -> None:
        self._unchanged_since.pop(file.entry.path.parent, None)

    def look_everywhere(self) -> None:
        self._unchanged_since.clear()

    async def _within(self, store: FileStore, entries: list[DirEntry], depth: int) -> list[FeedFile]:
        found = [file for entry in entries if not entry.is_folder and (file := self._recognise(entry))]
        earlier: list[tuple[date, DirEntry]] = []
        for folder in entries if depth < _DEEPEST else ():
            if not folder.is_folder or folder.path.name.startswith("."):
                continue
            day = folder_date(folder.path.name)
            if day and day < self._since:
                earlier.append((day, folder))
            elif not self._has_stopped_changing(folder):
                found += await self._descend(store, folder, depth)
        for _, folder in sorted(earlier, reverse=True)[:_MASTER_SEARCH_FOLDERS]:
            if (
                not self._status.source.spec.files.has_master
                or folder.path.parent.name.upper() in _NO_MASTERS_IN
            ):
                break
            masters = [f for f in await self._descend(store, folder, depth) if f.name.kind == MASTER]
            if masters:
                return found + masters
        return found

    async def _descend(self, store: FileStore, folder: DirEntry, depth: int) -> list[FeedFile]:
        try:
            entries = await store.list(folder.path)
        except OSError as error:
            if not isinstance(error, FileNotFoundError):
                self.trouble = f"cannot list {folder.path} ({error.strerror}); check its permissions"
            return []
        known = self._unchanged_since.get(folder.path)
        if (not known or known[0] != folder) and not any(entry.is_folder for entry in entries):
            self._unchanged_since[folder.path] = folder, self._status.clock()
        return await self._within(store, entries, depth + 1)

    def _has_stopped_changing(self, folder: DirEntry) -> bool:
        """A past day's folder is not listed for ever: only until it has been quiet for a minute."""
        at = self._status.clock()
        day = folder_date(folder.path.name)
        listed, since = self._unchanged_since.get(folder.path, (None, at))
        return day is not None and day < trade_date_at(at) and listed == folder and at - since > MINUTE

    def _recognise(self, entry: DirEntry) -> FeedFile | None:
        name = parse_name(entry.path)
        if name and name.feed == self._status.source.feed:
            written = trade_date_at(int(min(max(entry.modified, 0), _LATEST_SECONDS) * SECOND))
            return FeedFile(entry, name, name.day or written)
        if entry.path not in self._skipped and not entry.path.name.startswith("."):
            self._skipped.add(entry.path)
            log.info("skipped a file of no known kind", file=str(entry.path))
            metrics.SET_ASIDE.labels(self._status.name, "skipped_file").inc()
        return None
