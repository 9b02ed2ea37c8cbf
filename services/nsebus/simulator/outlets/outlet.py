"""What every outlet does, and what those that carry batches add to it."""

import asyncio
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from nsebus.base.errors import SetupError
from nsebus.base.settings import Feed
from nsebus.codec.frames import framing_of
from nsebus.feeds import corporate_v2
from nsebus.feeds.catalogue import SPECS
from nsebus.runtime.ports import free_port
from nsebus.simulator.days.corporate import V2_CODES
from nsebus.simulator.days.day import Event, SimulatedDay
from nsebus.simulator.faults import DATA_FAULTS, Delivery, Fault, Faults


@dataclass(frozen=True)
class Network:
    host: str = "127.0.0.1"
    """Where the servers listen, and the address of the interface that multicast leaves by."""
    addresses: int = 2
    """Ports of each server, and groups of each multicast feed."""
    next_port: Callable[[], int] = free_port
    ttl: int = 0
    """0 keeps multicast on this machine."""
    heartbeat_seconds: float = 2

    def take_ports(self) -> list[int]:
        return [self.next_port() for _ in range(self.addresses)]


@dataclass(frozen=True)
class Site:
    """What the outlets of one exchange share."""

    folder: Path
    network: Network
    faults: Faults
    visited: asyncio.Event = field(default_factory=asyncio.Event)
    """Set by the first login to any of them."""


class Sender(ABC):
    FAULTS: ClassVar[frozenset[Fault]] = DATA_FAULTS | {Fault.SILENCE}
    TAKES_LOGINS: ClassVar[bool] = False

    def __init__(self, site: Site, feed: Feed) -> None:
        self.site = site
        self.feed: Feed = feed
        self.route = ""
        self._refusals_left = site.faults.counts.get(Fault.REFUSE, 0)

    @abstractmethod
    async def open(self, closing: AsyncExitStack) -> None: ...

    @abstractmethod
    def events(self, day: SimulatedDay) -> Sequence[Event]:
        """The part of a day that leaves by this outlet."""

    async def begin_day(self, *, wait: bool) -> None:  # noqa: B027
        """With `wait`, an outlet may hold its day until someone is there to take it."""

    @abstractmethod
    async def perform(self, step: Delivery) -> None: ...

    def refuses(self) -> bool:
        """Ask once for each connection."""
        self._refusals_left -= 1
        return self._refusals_left >= 0


class BatchOutlet(Sender):
    def __init__(self, site: Site, feed: Feed) -> None:
        super().__init__(site, feed)
        self.framing = framing_of(feed)
        self._has_sent = False
        self._is_silent = False

    @abstractmethod
    def transmit(self, batch: bytes) -> None: ...

    async def open(self, closing: AsyncExitStack) -> None:
        closing.callback(asyncio.create_task(self._beat()).cancel)

    def events(self, day: SimulatedDay) -> Sequence[Event]:
        return day.batches

    async def perform(self, step: Delivery) -> None:
        if step.fault is Fault.SILENCE:
            await self.fall_silent()
        for batch in step.sent:
            self.transmit(batch.data)
            self._has_sent = True

    async def fall_silent(self) -> None:
        self._is_silent = True
        try:
            await asyncio.sleep(self.site.faults.seconds)
        finally:
            self._is_silent = False

    async def _beat(self) -> None:
        spec = SPECS[self.feed]
        code = V2_CODES[corporate_v2.HEARTBEAT] if spec.names_its_codes else spec.batches.heartbeat_code
        numbers = itertools.count(1) if spec.batches.numbers_heartbeats else itertools.repeat(0)
        while True:
            await asyncio.sleep(self.site.network.heartbeat_seconds)
            if not (self._has_sent or self._is_silent):
                beat = self.framing.pack_message(
                    code, next(numbers), checked=code not in spec.batches.unchecked_codes
                )
                self.transmit(self.framing.pack_batch([beat], compress=False))
            self._has_sent = False


@contextmanager
def binding(address: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
        raise SetupError(f"the simulator cannot use {address} ({cause}); change --host or --port") from None
