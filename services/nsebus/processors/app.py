"""The Faust app: it joins the group, is given partitions, and streams their records to the worker."""

import asyncio
import gc
from collections.abc import AsyncIterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import structlog

from nsebus.base.errors import UnavailableError
from nsebus.base.service import Lifecycle
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.bus.derived.internal import JOBS
from nsebus.bus.groups import PROCESSORS, members
from nsebus.bus.reading import Partition
from nsebus.processors.connection import make_app
from nsebus.processors.overrides import Fetched
from nsebus.processors.shard import FetchedRecords
from nsebus.processors.worker import InputRemadeError, ProcessorWorker

log = structlog.get_logger(__name__)

_WATCH_SECONDS = 0.1
_LEAVE_SECONDS = 3
_PATIENCE_SECONDS = 60
"""How long it may be unhealthy, at the least, before it ends itself."""


def run_processor(bus: Bus, lifecycle: Lifecycle, *, skip_expired: bool = False) -> None:
    """Until `lifecycle.stopping`."""
    with suppress(UnavailableError):
        members(bus, PROCESSORS)  # names a missing right on the group, which Faust would not
    # The state is millions of objects without cycles, which the collector would walk again and again.
    gc.set_threshold(200_000, 100, 100)

    async def serve() -> None:
        await Processor(bus, lifecycle, ProcessorWorker(bus, lifecycle, skip_expired=skip_expired)).run()

    try:
        while not lifecycle.stopping.is_set():
            with suppress(InputRemadeError):
                return asyncio.run(serve())
            log.warning("an input topic was made again, so the processor joins its group afresh")
    finally:
        lifecycle.stopping.set()  # which ends the process, even if the worker's thread never returns


class Processor:
    """The Faust app, with a watchdog."""

    def __init__(self, bus: Bus, lifecycle: Lifecycle, worker: ProcessorWorker) -> None:
        self._lifecycle = lifecycle
        self._patience = max(_PATIENCE_SECONDS, bus.settings.monitor.stall_seconds)
        self._worker = worker
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="worker")
        self._app = app = make_app(bus)
        self._failure: Exception | None = None
        self._finishing = False
        topics = [bus.topic(topic) for job in JOBS for topic in job.topics]
        app.agent(app.topic(*topics, schema=Fetched(), acks=False), name="derive")(self._derive)

    async def _derive(self, fetches: AsyncIterable[Mapping[Partition, FetchedRecords]]) -> None:
        async for batches in fetches:
            await self._step(batches)

    async def _step(self, batches: Mapping[Partition, FetchedRecords]) -> None:
        if self._finishing or self._failure:
            return
        assigned, loop = set(self._app.consumer.assignment()), asyncio.get_running_loop()
        if self._app.is_out_of_range:
            self._app.is_out_of_range = False
            self._worker.reload()  # loading finds out why
        try:
            await self._app.answer(loop.run_in_executor(self._thread, self._worker.step, assigned, batches))
        except Exception as error:  # Faust would only restart the agent, with a shard half changed
            self._failure = error

    async def run(self) -> None:
        starting = asyncio.create_task(self._app.start())
        try:
            await self._watch(starting)
            self._finishing = True
            await asyncio.get_running_loop().run_in_executor(self._thread, self._worker.close)
        finally:
            self._finishing = True
            starting.cancel()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._app.stop(), _LEAVE_SECONDS)
                self._app.local_members.close()

    async def _watch(self, starting: asyncio.Task[None]) -> None:
        """A Faust worker can stay alive outside its group, so one that makes no progress is ended."""
        app, patience = self._app, Deadline(self._patience)
        idling: asyncio.Task[None] | None = None
        while not self._lifecycle.stopping.is_set():
            await asyncio.sleep(_WATCH_SECONDS)
            if self._failure:
                raise self._failure
            if crash := app.crash_reason or (starting.done() and starting.exception()):
                raise UnavailableError(f"Faust stopped ({crash!r}); run nsebus doctor, and start it again")
            if starting.done() and app.unassigned and not app.rebalancing and (not idling or idling.done()):
                idling = asyncio.create_task(self._step({}))  # a spare processor gets no events
            if self._lifecycle.problem is None:
                patience.restart()
            elif patience.passed:
                raise UnavailableError(
                    "the processor makes no progress; run nsebus doctor, and start it again"
                )
