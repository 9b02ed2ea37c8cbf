"""The same subscription for asyncio. Whatever waits for Kafka runs on a thread of its own."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, Self, Unpack, overload

from nsebus.base.errors import SetupError
from nsebus.client.options import Options, TopicOf, check_options
from nsebus.client.subscription import POLL_SECONDS, Record, Subscription


class AsyncSubscription(Generic[Record]):
    """Use it in an `async with` block, from one task at a time. A cancelled wait loses no record."""

    def __init__(self, topic: str, options: Options) -> None:
        self._topic, self._options = topic, options
        self._thread = ThreadPoolExecutor(1, "nsebus-client")
        self._inner: Subscription[Record] | None = None
        self._running: asyncio.Future[None] | None = None
        self._closed = False

    async def __aenter__(self) -> Self:
        try:
            await self._run(self._open)
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        while not self._closed:
            if self._running:
                await self._settle()
            elif (inner := self._inner) is None:
                await self._run(self._open)
            elif (record := inner.take()) is not None:
                return record
            elif inner.ended:
                break
            else:
                await self._run(lambda: self._opened().refill(POLL_SECONDS))
        raise StopAsyncIteration

    @property
    def positions(self) -> dict[int, int]:
        """An offset for each partition. As a later `start`, it gives what this has not given."""
        return self._opened().positions

    async def commit(self) -> None:
        """Says that every record given so far, the last included, is finished with."""
        await self._run(self._opened().commit)

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            closing = asyncio.wrap_future(self._thread.submit(self._close))
            self._thread.shutdown(wait=False)
            await asyncio.shield(closing)

    def _open(self) -> None:
        self._inner = self._inner or Subscription(self._topic, self._options)

    def _close(self) -> None:
        if self._inner:
            self._inner.close()

    def _opened(self) -> Subscription[Record]:
        if self._inner is None:
            raise SetupError("the subscription is not open; use it in an async with block")
        return self._inner

    async def _run(self, work: Callable[[], None]) -> None:
        await self._settle()
        self._running = asyncio.wrap_future(self._thread.submit(work))
        await self._settle()

    async def _settle(self) -> None:
        """A cancelled wait leaves the thread at work, so the next one takes over its outcome."""
        if running := self._running:
            await asyncio.wait([running])
            self._running = None
            running.result()


@overload
def subscribe_async(topic: TopicOf[Record], **options: Unpack[Options]) -> AsyncSubscription[Record]: ...
@overload
def subscribe_async(topic: str, **options: Unpack[Options]) -> AsyncSubscription[Any]: ...
def subscribe_async(topic: str, **options: Unpack[Options]) -> AsyncSubscription[Any]:
    """As `subscribe`, for `async with` and `async for`."""
    check_options(options)
    return AsyncSubscription(topic, options)
