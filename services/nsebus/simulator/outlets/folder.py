"""A folder in which files appear."""

import asyncio
import shutil
from collections.abc import Sequence
from contextlib import AsyncExitStack

from nsebus.base.settings import Feed
from nsebus.feeds.catalogue import SPECS
from nsebus.simulator.days.day import Event, File, SimulatedDay
from nsebus.simulator.faults import Delivery, Fault
from nsebus.simulator.outlets.outlet import Sender, Site

_PIECES = {Fault.HALF_WRITTEN: 2, Fault.SLOW: 10}


class Folder(Sender):
    FAULTS = Sender.FAULTS | set(_PIECES)

    def __init__(self, site: Site, feed: Feed) -> None:
        super().__init__(site, feed)
        self.path = site.folder / "simulated-files" / feed
        self.product_root = (
            self.path / SPECS[feed].files.root.lstrip("/") if SPECS[feed].is_files else self.path
        )

    async def open(self, closing: AsyncExitStack) -> None:
        shutil.rmtree(self.path, ignore_errors=True)  # an earlier run's day
        self.product_root.mkdir(parents=True)

    def events(self, day: SimulatedDay) -> Sequence[Event]:
        return day.files

    async def perform(self, step: Delivery) -> None:
        if step.fault is Fault.SILENCE:
            await asyncio.sleep(self.site.faults.seconds)
        for file in step.sent:
            assert isinstance(file, File)
            (self.path / file.path).parent.mkdir(parents=True, exist_ok=True)
            if step.fault in _PIECES and file is step.event:
                await self._write_in_pieces(file, _PIECES[step.fault])
            else:
                draft = self.path.with_suffix(".part")  # outside the folder, where no client sees it
                draft.write_bytes(file.data)
                draft.replace(self.path / file.path)

    async def _write_in_pieces(self, file: File, pieces: int) -> None:
        with (self.path / file.path).open("wb", buffering=0) as written:
            for piece in range(1, pieces):
                written.write(file.data[written.tell() : len(file.data) * piece // pieces])
                await asyncio.sleep(self.site.faults.seconds / (pieces - 1))
            written.write(file.data[written.tell() :])
