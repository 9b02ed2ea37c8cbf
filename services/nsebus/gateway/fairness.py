"""Shares the event loop and the reading threads among clients, so that a greedy one delays only itself."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar
from weakref import WeakValueDictionary

from nsebus.base.batching import batched
from nsebus.base.settings.gateway import Gateway
from nsebus.gateway.records import Refusal
from nsebus.gateway.threads import from_afar

T = TypeVar("T")
_READS_AT_ONCE = 4
_READS_OF_ONE_CLIENT = 2
_READS_WAITING = 32


class RoundRobin:
    """Lets one task go on in each pass of the event loop, from each queue in turn."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[asyncio.Future[None]]] = {}

    def turn(self, queue: Hashable, *, first: bool = False) -> asyncio.Future[None]:
        loop = asyncio.get_running_loop()
        if not self._queues:
            loop.call_soon(self._let_one_go)
        turn = loop.create_future()
        waiting = self._queues.setdefault(queue, deque())
        waiting.insert(0 if first else len(waiting), turn)
        return turn

    def _let_one_go(self) -> None:
        queue = next(iter(self._queues))
        waiting = self._queues.pop(queue)
        turn = waiting.popleft()
        if not turn.cancelled():
            turn.set_result(None)
        if waiting:
            self._queues[queue] = waiting
        if self._queues:
            asyncio.get_running_loop().call_soon(self._let_one_go)


class Allowance:
    """How many of something may be in hand at once."""

    def __init__(self, most: int, status: int, refusal: str) -> None:
        self.used = 0
        self._most = most
        self._status = status
        self._refusal = refusal

    @contextmanager
    def one(self) -> Iterator[None]:
        if self.used >= self._most:
            raise Refusal(self._status, f"{self._most} {self._refusal}")
        self.used += 1
        try:
            yield
        finally:
            self.used -= 1


class Share:
    """What one name is using. The operator's name is empty."""

    def __init__(self, name: str, limits: Gateway, turns: RoundRobin, threads: asyncio.Semaphore) -> None:
        requests = limits.max_client_requests if name else limits.max_requests
        sockets = limits.max_client_sockets if name else limits.max_sockets
        self.requests = Allowance(requests, 429, "of your requests are being answered; send fewer at once")
        self.sockets = Allowance(sockets, 429, "of your sockets are open; close one")
        self._reads = Allowance(
            _READS_WAITING, 429, "of your reads of the past are waiting; try again shortly"
        )
        self._own_threads = asyncio.Semaphore(_READS_OF_ONE_CLIENT)
        self._threads = threads
        self._turns = turns
        self._name = name

    async def start(self) -> None:
        """A new request goes before this name's long ones, since most need only one turn."""
        await self._turns.turn((self._name, "requests"), first=True)

    async def socket_turn(self) -> None:
        await self._turns.turn((self._name, "sockets"))

    async def slices(self, items: Iterable[T], size: int) -> AsyncIterator[list[T]]:
        """The items, with a turn before each full slice. Work on a slice should take a millisecond or two."""
        for part in batched(items, size):
            if len(part) == size:
                await self._turns.turn((self._name, "requests"))
            yield part

    async def read(self, work: Callable[[], T]) -> T:
        """Does a read of Kafka or the archive, in a thread."""
        with self._reads.one():
            async with self._own_threads, self._threads:
                return await from_afar(work)


class Shares:
    """Each name's share, for as long as the name has a request or a socket."""

    def __init__(self, limits: Gateway) -> None:
        refusal = "sockets are open; close one, or raise gateway.max_sockets"
        self.sockets = Allowance(limits.max_sockets, 503, refusal)
        self._limits = limits
        self._turns = RoundRobin()
        self._threads = asyncio.Semaphore(_READS_AT_ONCE)
        self._shares: WeakValueDictionary[str, Share] = WeakValueDictionary()

    def of(self, name: str) -> Share:
        share = self._shares.get(name) or Share(name, self._limits, self._turns, self._threads)
        self._shares[name] = share
        return share
