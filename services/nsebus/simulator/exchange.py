"""The simulated exchange: its outlets on a thread of their own, and the days played through them."""

import asyncio
import itertools
import math
import threading
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from nsebus.base.clock import MINUTE, SECOND
from nsebus.base.settings import Feed
from nsebus.base.settings.source import Transport
from nsebus.simulator.days.day import SimulatedDay
from nsebus.simulator.faults import Delivery, Faults, plan
from nsebus.simulator.outlets.outlet import Network, Sender, Site
from nsebus.simulator.wiring import TomlTable, wire

_LONGEST_LULL = MINUTE


def timetable(days: Iterable[SimulatedDay], speed: float) -> dict[int, float]:
    """Real seconds from the start to each moment at which something is sent. Long lulls are cut short."""
    moments = sorted({event.at for day in days for events in (day.batches, day.files) for event in events})
    lulls = (min(later - earlier, _LONGEST_LULL) for earlier, later in itertools.pairwise(moments))
    elapsed = itertools.accumulate(lulls, initial=0)
    return {moment: micros / SECOND / speed for moment, micros in zip(moments, elapsed, strict=False)}


class Exchange:
    """Serves inside a `with` block. `folder` gets its passwords, keys and files."""

    def __init__(
        self,
        folder: Path,
        transports: Mapping[Feed, Transport],
        faults: Faults | None = None,
        network: Network | None = None,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._site = Site(folder.absolute(), network or Network(), faults or Faults())
        self.outlets: dict[Feed, list[Sender]] = {}
        self.sources: dict[str, TomlTable] = {}
        """The `sources` table of settings that connect to it."""
        for feed, transport in transports.items():
            self.outlets[feed], self.sources[feed] = wire(self._site, feed, transport)
        self.struck: list[tuple[Sender, Delivery]] = []
        """The faults so far."""
        self._closing = AsyncExitStack()

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="exchange", daemon=True)
        self._thread.start()
        try:
            for outlet in itertools.chain(*self.outlets.values()):
                self._submit(outlet.open(self._closing)).result()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._submit(self._close()).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def start(
        self, days: Sequence[SimulatedDay], speed: float = math.inf, *, wait: bool = True
    ) -> Future[None]:
        """Plays one date's days side by side, and then the next date's.

        With `wait`, nothing starts before the first login, if any outlet takes logins.
        """
        return self._submit(self._play(days, speed, wait))

    def play(self, days: Sequence[SimulatedDay], speed: float = math.inf, *, wait: bool = True) -> None:
        """As `start`, but returns when all has been sent."""
        self.start(days, speed, wait=wait).result()

    def perform(self, outlet: Sender, step: Delivery) -> None:
        """Sends one step of a day, for a caller that keeps its own pace."""
        self._submit(outlet.perform(step)).result()

    def _submit(self, work: Coroutine[Any, Any, None]) -> Future[None]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    async def _close(self) -> None:
        await self._closing.aclose()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _play(self, days: Sequence[SimulatedDay], speed: float, wait: bool) -> None:
        if wait and any(outlet.TAKES_LOGINS for outlet in itertools.chain(*self.outlets.values())):
            await self._site.visited.wait()
        for date in sorted({day.date for day in days}):
            together = [day for day in days if day.date == date]
            due = timetable(together, speed)
            await asyncio.gather(
                *(self._send(outlet, day, due, wait) for day in together for outlet in self.outlets[day.feed])
            )

    async def _send(self, outlet: Sender, day: SimulatedDay, due: Mapping[int, float], wait: bool) -> None:
        steps = plan(day.feed, outlet.events(day), self._site.faults, outlet.FAULTS, outlet.route)
        await outlet.begin_day(wait=wait)
        started = self._loop.time()
        for step in steps:
            await asyncio.sleep(started + due[step.event.at] - self._loop.time())
            if step.fault:
                self.struck.append((outlet, step))
            await outlet.perform(step)
