"""Runs a coroutine in a reader's thread, until the receiver stops."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

_LOOK_SECONDS = 0.05


def run_until(
    stopping: threading.Event, work: Coroutine[Any, Any, None], turned: threading.Event | None = None
) -> None:
    """Every remote request has a time limit, so a loop that turns is a reader that is not stuck."""

    async def supervise() -> None:
        task = asyncio.create_task(work)
        while not task.done():
            if turned:
                turned.set()
            if stopping.is_set():
                task.cancel()
            await asyncio.wait([task], timeout=_LOOK_SECONDS)
        with suppress(asyncio.CancelledError):
            task.result()

    asyncio.run(supervise())
