"""One look at a store: publishes, in order, the files that are new and complete."""

from datetime import date
from functools import partial
from pathlib import PurePosixPath

import structlog

from nsebus.base.clock import trade_date_at
from nsebus.feeds.files import MASTER, NUMBERED
from nsebus.receiver.files.dating import FileDater
from nsebus.receiver.files.download import Completeness, Download, Downloader, of_feed_file
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.listing import FeedFile, FileLister
from nsebus.receiver.files.store import DirEntry, FileStore
from nsebus.receiver.recorder import Recorder

log = structlog.get_logger(__name__)

_EARLIEST = date(1990, 1, 1)
"""An earlier time of writing is an archive's placeholder, such as 1970 or 1980."""


class FilePoller:
    """Fetches a source's files and hands them to the recorder."""

    def __init__(self, recorder: Recorder, ledger: Ledger, lister: FileLister, limit: int) -> None:
        self._recorder = recorder
        self._ledger = ledger
        self._lister = lister
        self._limit = limit
        self._downloader = Downloader(recorder.source, recorder.clock)
        self._dater = FileDater(ledger, limit) if recorder.source.arrives_by == "folder" else None
        self._seen: set[PurePosixPath] = set()
        self._examined: dict[DirEntry, date] = {}
        """The versions of files that need no further look, each with the date that it had then."""

    async def collect(self, store: FileStore) -> bool:
        """True if it saw a file for the first time.

        That file waits for the next look: a listing is not atomic, and may miss one written before it.
        """
        if self._ledger.forget_lost():
            self._examined.clear()
            self._lister.look_everywhere()
        found = await self._lister.list_files(store)
        today = trade_date_at(self._recorder.clock())
        named_days = {file.day for file in found}
        if self._dater:
            found = await self._dater.redate(store, found, self._recorder.source, today)
        seen = self._seen
        self._seen = {file.entry.path for file in found}
        self._examined = {
            file.entry: day
            for file in found
            if (day := self._examined.get(file.entry)) and (day == file.day or not file.is_undated_master)
        }
        new = [file for file in found if not self._ledger.is_final(file) and file.entry not in self._examined]
        self._downloader.watch(file.entry for file in new)
        trouble = self._lister.trouble
        newest = {file.name.kind: file for file in found}
        waiting: set[str] = set()
        for file in new:
            self._lister.keep_looking_at(file)
            kind = file.name.kind
            # A file waits behind its own kind and the master; with the disk full, all of them wait.
            if waiting & {kind, MASTER} or (waiting and kind not in NUMBERED) or self._recorder.spool.held:
                continue
            try:
                if file.entry.path in seen:
                    await self._examine(store, file, is_overtaken=file.day < today or newest[kind] != file)
            except FileNotFoundError:
                continue
            except OSError as error:
                trouble = f"cannot read {file.entry.path} ({error.strerror}); check its permissions"
                continue
            if file.entry not in self._examined and not self._ledger.has(file):
                waiting.add(kind)
        self._recorder.status.report("files", trouble)
        self._ledger.save()
        self._ledger.keep_in_memory(named_days | {file.day for file in found})
        return not self._seen <= seen

    async def _examine(self, store: FileStore, file: FeedFile, *, is_overtaken: bool) -> None:
        if file.entry.size > self._limit:
            log.error("skipped a file; raise decoder.max_file_bytes to take it", file=str(file.entry.path))
            self._examined[file.entry] = file.day
            return
        judge = partial(of_feed_file, kind=file.name.kind, limit=self._limit)
        fetched = await self._downloader.fetch(store, file.entry, judge, is_overtaken=is_overtaken)
        source = self._recorder.source
        today = trade_date_at(self._recorder.clock())
        if fetched and (not self._dater or self._dater.holds(file, fetched.content, source, today)):
            self._examined[file.entry] = file.day
            self._publish(file, fetched, today)

    def _publish(self, file: FeedFile, fetched: Download, today: date) -> None:
        path = str(file.entry.path)
        if not self._ledger.is_new(file, fetched):
            if self._ledger.differs(file, fetched):
                log.info(
                    "another copy of this file was published; nsebus ingest can load this one", file=path
                )
            return
        if fetched.completeness is Completeness.CUT:
            log.warning("publishing a file that was left unfinished", file=path)
        elif self._ledger.has(file) and not file.is_undated_master:
            log.warning("a file grew after it was published; raise settle_seconds", file=path)
        is_dated = file.name.day or (self._dater and _EARLIEST < file.day <= today)
        day = file.day if is_dated else today
        entries = self._recorder.take_file(file.base_name, day, fetched.content, file.name.interval)
        self._ledger.add(file, fetched, entries)
        log.debug("published", file=path)
