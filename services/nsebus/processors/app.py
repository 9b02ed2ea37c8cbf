"""The Faust app: a task fetches from Kafka, and an agent derives from each fetch."""

import asyncio
import gc
import logging
from collections.abc import AsyncIterable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import faust
from faust.app import BootStrategy
from mode import ServiceT

from nsebus.base.errors import UnavailableError
from nsebus.base.settings.root import home
from nsebus.base.waiting import Deadline
from nsebus.bus.cluster import Bus
from nsebus.core.groups import PROCESSORS
from nsebus.processors.worker import Fetch, ProcessorWorker, member_name
from nsebus.runtime.service import Lifecycle

T = TypeVar("T")

# Faust's services log each step of their lives under their class's module, which for the app is this one.
logging.getLogger(__name__).setLevel(logging.WARNING)

_WATCH_SECONDS = 0.1
_PATIENCE_SECONDS = 60
"""How long it may be unhealthy, at the least, before it ends itself."""


class _AgentsOnly(BootStrategy):
    """Faust's own clients can be neither fenced nor committed with the state, and it has no tables here."""

    def server(self) -> Iterable[ServiceT]:
        return self.agents()


class _ProcessorApp(faust.App):
    BootStrategy = _AgentsOnly

    async def on_first_start(self) -> None:
        """It makes no folder for tables. Channels are held until a rebalance, and Faust sees none."""
        self.flow_control.resume()


def run_processor(bus: Bus, lifecycle: Lifecycle, *, skip_expired: bool = False) -> None:
    """Derives records until `lifecycle.stopping`.

    Raises SetupError if input that it needs has expired, unless `skip_expired`, and UnavailableError if it
    makes no progress.
    """
    # The state is millions of objects without cycles, which the collector would walk again and again.
    gc.set_threshold(1_000_000)
    patience = max(_PATIENCE_SECONDS, bus.settings.monitor.stall_seconds)
    with member_name(home() / "members" / bus.topic(PROCESSORS)) as member:
        worker = ProcessorWorker(bus, lifecycle, member, skip_expired=skip_expired)
        try:
            asyncio.run(_serve(bus.topic(PROCESSORS), worker, lifecycle, Deadline(patience)))
        finally:
            lifecycle.stopping.set()  # which ends the process, even if the worker's thread never returns


async def _serve(name: str, worker: ProcessorWorker, lifecycle: Lifecycle, patience: Deadline) -> None:
    loop = asyncio.get_running_loop()
    thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="worker")
    app = _ProcessorApp(name, loop=loop, web_enabled=False)
    fetches: Any = app.channel()
    has_derived = asyncio.Event()
    ended: asyncio.Future[None] = loop.create_future()

    async def in_thread(work: Callable[[], T]) -> T | None:
        try:
            return await loop.run_in_executor(thread, work)
        except Exception as error:  # Faust would only restart the agent, with a shard half changed
            ended.set_exception(error)
            return None

    @app.agent(fetches)
    async def derive(stream: AsyncIterable[Fetch]) -> None:
        """An event is a whole fetch, since an event costs Faust far more than a quote's work."""
        async for fetch in stream:
            await in_thread(partial(worker.process, fetch))
            has_derived.set()

    async def fetch_from_kafka() -> None:
        while not ended.done() and not lifecycle.stopping.is_set():
            fetch = await in_thread(worker.fetch)
            if fetch:
                has_derived.clear()
                await fetches.put(fetch)
                await has_derived.wait()
        if not ended.done():
            ended.set_result(None)

    app.task(fetch_from_kafka)
    await app.start()
    try:
        while not ended.done():
            await asyncio.wait([ended], timeout=_WATCH_SECONDS)
            if lifecycle.problem is None:
                patience.restart()
            elif patience.passed:
                raise UnavailableError(
                    "the processor makes no progress; run nsebus doctor, and start it again"
                )
        await loop.run_in_executor(thread, worker.close)
        ended.result()
    finally:
        await app.stop()
