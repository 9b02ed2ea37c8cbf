"""The same subscription for asyncio. Whatever waits for Kafka runs on a thread of its own."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, Self, Unpack, overload

from nsebus.base.errors import SetupError
from nsebus.client.options import Options, TopicOf, check_options
from nsebus.client.subscription import POLL_SECONDS, A, B, C, D, Record, Subscription


class AsyncSubscription(Generic[Record]):
    """Use it in an `async with` block, from one task at a time. A cancelled wait loses no record."""

    def __init__(self, topic: str | Iterable[str], options: Options) -> None:
        self._topic = topic
        self._options = options.copy()
        self._awaited: list[Awaitable[object]] = []
        for name in ("on_delete", "on_caught_up", "on_stray"):
            callback = options.get(name)
            if callable(callback):
                self._options[name] = partial(self._call, callback)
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

    def __aiter__(self) -> AsyncIterator[Record]:
        return _Loop(partial(self._next, raises_on_stray=False))

    async def __anext__(self) -> Record:
        return await self._next(raises_on_stray=True)

    async def _next(self, *, raises_on_stray: bool) -> Record:
        while not self._closed:
            if self._running:
                await self._settle()
            elif self._awaited:
                await self._awaited.pop()
            elif (inner := self._inner) is None:
                await self._run(self._open)
            elif (record := inner.take(raises_on_stray)) is not None:
                return record
            elif self._awaited:
                continue
            elif inner.ended:
                break
            else:
                await self._run(lambda: self._opened().refill(POLL_SECONDS))
        raise StopAsyncIteration

    @property
    def positions(self) -> dict[Any, int]:
        """An offset for each partition. As a later `start`, it gives what this has not given."""
        return self._opened().positions

    @property
    def topic(self) -> str | None:
        """The topic, without its prefix, of the record or deletion that was given last."""
        return self._opened().topic

    @property
    def key(self) -> str | None:
        """The key of the record or deletion that was given last."""
        return self._opened().key

    @property
    def caught_up(self) -> bool:
        """Whether all that was there at the start has been given."""
        return self._inner is not None and self._inner.caught_up

    async def commit(self) -> None:
        """Says that every record given so far, the last included, is finished with."""
        await self._run(self._opened().commit)

    async def close(self) -> None:
        if not self._closed:
            self._closed = True
            closing = asyncio.wrap_future(self._thread.submit(self._close))
            self._thread.shutdown(wait=False)
            await asyncio.shield(closing)

    def _call(self, callback: Callable[..., object], *arguments: object) -> None:
        """A callback may be a coroutine function. It is then awaited before the next record is given."""
        if inspect.isawaitable(outcome := callback(*arguments)):
            self._awaited.append(outcome)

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
        running = self._running
        if running:
            await asyncio.wait([running])
            self._running = None
            running.result()


class _Loop(AsyncIterator[Record]):
    """What `async for` iterates over. Unlike a generator, it outlasts an error and a cancelled wait."""

    def __init__(self, next_record: Callable[[], Awaitable[Record]]) -> None:
        self._next_record = next_record

    async def __anext__(self) -> Record:
        return await self._next_record()


@overload
def subscribe_async(topic: TopicOf[Record], **options: Unpack[Options]) -> AsyncSubscription[Record]: ...
@overload
def subscribe_async(
    topic: tuple[TopicOf[A], TopicOf[B]], **options: Unpack[Options]
) -> AsyncSubscription[A | B]: ...
@overload
def subscribe_async(
    topic: tuple[TopicOf[A], TopicOf[B], TopicOf[C]], **options: Unpack[Options]
) -> AsyncSubscription[A | B | C]: ...
@overload
def subscribe_async(
    topic: tuple[TopicOf[A], TopicOf[B], TopicOf[C], TopicOf[D]], **options: Unpack[Options]
) -> AsyncSubscription[A | B | C | D]: ...
@overload
def subscribe_async(
    topic: Sequence[TopicOf[Record]], **options: Unpack[Options]
) -> AsyncSubscription[Record]: ...
@overload
def subscribe_async(topic: str | Iterable[str], **options: Unpack[Options]) -> AsyncSubscription[Any]: ...
def subscribe_async(topic: str | Iterable[str], **options: Unpack[Options]) -> AsyncSubscription[Any]:
    """As `subscribe`, with the same arguments. Its errors are raised on entering the block.

        async with subscribe_async(topics.BARS_1M, instruments=["TCS-EQ"]) as bars:
            async for bar in bars:
                await handle(bar)

    Returns:
        An asynchronous iterator of named tuples, which never blocks the event loop.
    """
    check_options(options)
    return AsyncSubscription(topic, options)
