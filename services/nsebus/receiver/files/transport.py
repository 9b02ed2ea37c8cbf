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
from nsebus.receiver.files.collector import Collector
from nsebus.receiver.files.ledger import Ledger
from nsebus.receiver.files.polling import run_until
from nsebus.receiver.files.sftp import SftpServer
from nsebus.receiver.files.store import AccessError, Store, open_folder
from nsebus.receiver.files.walk import Walker
from nsebus.receiver.intake import Intake
from nsebus.receiver.rota import Rota


class Place(NamedTuple):
    """Where a source's files are."""

    addresses: tuple[str, ...]
    open: Callable[[str], AbstractAsyncContextManager[Store]]
    root: PurePosixPath


def place_of(name: str, source: Source) -> Place:
    if source.arrives_by == "folder" and source.folder:
        folder = source.folder.expanduser().absolute()
        return Place((str(folder),), open_folder, PurePosixPath(folder))
    root = source.root or ("/CM01" if source.feed == "snapshot" else ".")
    return Place(source.addresses, SftpServer(source, f"sources.{name}").open, PurePosixPath(root))


def unlistable(address: str, root: PurePosixPath, error: OSError) -> UnavailableError:
    return UnavailableError(f"cannot list {root} at {address} ({error.strerror}); check the source's root")


class FileTransport:
    def __init__(self, intake: Intake, max_file_bytes: int) -> None:
        source, ledger = intake.source, Ledger(intake.spool)
        self._intake = intake
        self._condition = intake.condition
        self._place = place_of(intake.name, source)
        self._rota = Rota(self._place.addresses, source.retry_seconds)
        if source.arrives_by == "folder":  # whatever someone puts there is meant to be taken
            since = source.backfill_from or date.min
        else:
            since = min(source.backfill_from or date.max, ledger.first_day(trade_date_at(intake.clock())))
        walker = Walker(intake.condition, self._place.root, since)
        self._collector = Collector(intake, ledger, walker, max_file_bytes)

    def run(self) -> None:
        run_until(self._intake.stopping, self._go_round(), self._intake.turned)

    async def _go_round(self) -> None:
        unrefused, has_worked = set(self._place.addresses), False
        while True:
            address = self._rota.address
            try:
                async with self._place.open(address) as store:
                    has_worked = True
                    await self._poll(store, address)
            except (AccessError, UnavailableError) as error:
                if isinstance(error, AccessError):
                    unrefused.discard(address)
                if not unrefused and not has_worked:
                    raise
                self._condition.disconnected(str(error))
            await asyncio.sleep(self._rota.move_on())

    async def _poll(self, store: Store, address: str) -> None:
        source, clock = self._intake.source, self._intake.clock
        patient_until = clock() + source.longest_silence * SECOND
        try:
            await store.list(self._place.root)
            self._condition.connected(address)
            while True:
                has_news = await self._collector.collect(store)
                self._rota.worked()
                if len(self._place.addresses) > 1 and self._condition.is_silent and clock() > patient_until:
                    raise UnavailableError(f"{address} has had no new file for too long; trying the next")
                await asyncio.sleep(0 if has_news else source.poll_seconds)
        except OSError as error:
            raise unlistable(address, self._place.root, error) from None
