"""Snapshot and Stock Wise: polls one server or folder, and turns to the next server when that fails."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from datetime import date
from pathlib import PurePosixPath
from typing import NamedTuple

from nsebus.base.clock import SECOND, trade_date_at
from nsebus.base.errors import UnavailableError
from nsebus.base.settings import Source
from nsebus.base.waiting import wait_for
from nsebus.receiver.failover import Failover
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.listing import FileLister
from nsebus.receiver.files.poller import FilePoller
from nsebus.receiver.files.sftp import SftpServer
from nsebus.receiver.files.store import AccessError, FileStore, open_folder, run_until
from nsebus.receiver.recorder import Recorder

_LAST_FILES_SECONDS = 0.5


class Location(NamedTuple):
    """Where a source's files are."""

    addresses: tuple[str, ...]
    open: Callable[[str], AbstractAsyncContextManager[FileStore]]
    root: PurePosixPath


def location_of(name: str, source: Source) -> Location:
    if source.arrives_by == "folder" and source.folder:
        folder = source.folder.expanduser().absolute()
        return Location((str(folder),), open_folder, PurePosixPath(folder))
    root = source.root or source.spec.files.root
    return Location(source.addresses, SftpServer(source, f"sources.{name}").open, PurePosixPath(root))


def unlistable(address: str, root: PurePosixPath, error: OSError) -> UnavailableError:
    return UnavailableError(f"cannot list {root} at {address} ({error.strerror}); check the source's root")


class FileTransport:
    """The receiver's loop for a feed of files."""

    def __init__(self, recorder: Recorder, max_file_bytes: int) -> None:
        source = recorder.source
        ledger = Ledger(recorder.spool)
        self._recorder = recorder
        self._ledger = ledger
        self._status = recorder.status
        self._location = location_of(recorder.name, source)
        self._failover = Failover(self._location.addresses, source.retry_seconds)
        if source.arrives_by == "folder":  # whatever someone puts there is meant to be taken
            since = source.backfill_from or date.min
        else:
            since = min(source.backfill_from or date.max, ledger.first_day(trade_date_at(recorder.clock())))
        lister = FileLister(recorder.status, self._location.root, since)
        self._poller = FilePoller(recorder, ledger, lister, max_file_bytes)

    def run(self) -> None:
        run_until(self._recorder.stopping, self._run_with_failover(), self._recorder.turned)
        wait_for(lambda: not self._recorder.spool.depth, _LAST_FILES_SECONDS, every=0.01)
        self._ledger.forget_lost()  # it also notes what Kafka has, which the next run would otherwise repeat

    async def _run_with_failover(self) -> None:
        unrefused = set(self._location.addresses)
        has_worked = False
        while True:
            address = self._failover.address
            try:
                async with self._location.open(address) as store:
                    has_worked = True
                    await self._poll(store, address)
            except (AccessError, UnavailableError) as error:
                if isinstance(error, AccessError):
                    unrefused.discard(address)
                if not unrefused and not has_worked:
                    raise
                self._status.disconnected(str(error))
            await asyncio.sleep(self._failover.move_on())

    async def _poll(self, store: FileStore, address: str) -> None:
        source = self._recorder.source
        clock = self._recorder.clock
        patient_until = clock() + source.longest_silence * SECOND
        try:
            await store.list(self._location.root)
            self._status.connected(address)
            while True:
                has_news = await self._poller.collect(store)
                self._failover.worked()
                if len(self._location.addresses) > 1 and self._status.is_silent and clock() > patient_until:
                    raise UnavailableError(f"{address} has had no new file for too long; trying the next")
                await asyncio.sleep(0 if has_news else source.poll_seconds)
        except OSError as error:
            raise unlistable(address, self._location.root, error) from None
