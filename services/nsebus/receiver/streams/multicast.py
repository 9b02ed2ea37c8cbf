"""A feed by multicast: every group at once, each datagram a raw record. The decoder drops the repeats."""

import select
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress

import structlog

from nsebus.base import metrics
from nsebus.base.clock import SECOND
from nsebus.receiver.intake import Intake
from nsebus.receiver.streams.groups import buffer_bytes, join, kernel_drops
from nsebus.receiver.streams.lookout import Sighting, lookout_for

log = structlog.get_logger(__name__)

_LARGEST_DATAGRAM = 1 << 16
_MOST_AT_ONCE = 128
_LULL_SECONDS = 0.1


class MulticastTransport:
    def __init__(self, intake: Intake, on_sighting: Callable[[Sighting, int], None] | None = None) -> None:
        self._intake = intake
        self._on_sighting = on_sighting
        self._lookout = lookout_for(intake.condition)
        self._drops = metrics.KERNEL_DROPS.labels(intake.name)
        self._dropped = 0
        self._count_at = 0

    def run(self) -> None:
        intake, source = self._intake, self._intake.source
        with ExitStack() as stack:
            links = [stack.enter_context(join(intake.name, source, group)) for group in source.addresses]
            if (granted := buffer_bytes(links[0])) < source.receive_buffer_bytes:
                log.warning(
                    "the receive buffer is smaller than asked; raise net.core.rmem_max", bytes=granted
                )
            intake.condition.connected(", ".join(source.addresses))
            while not intake.stopping.is_set():
                intake.turned.set()
                if datagrams := _drain(select.select(links, (), (), _LULL_SECONDS)[0]):
                    self._take(datagrams)
                else:
                    self._lookout.lull()
                self._count_drops(links)

    def _take(self, datagrams: list[bytes]) -> None:
        at = self._intake.clock()
        sighting = self._lookout.look(datagrams, at)
        if self._on_sighting:
            self._on_sighting(sighting, at)  # first, so that no crash leaves an attachment unasked for
        self._intake.take(datagrams, at)

    def _count_drops(self, links: list[socket.socket]) -> None:
        if (at := self._intake.clock()) < self._count_at:
            return
        self._count_at = at + SECOND
        if (new := sum(map(kernel_drops, links)) - self._dropped) > 0:
            log.warning("the kernel dropped datagrams; raise receive_buffer_bytes", datagrams=new)
            self._drops.inc(new)
        self._dropped += new


def _drain(ready: list[socket.socket]) -> list[bytes]:
    """One from each in turn, so that a twin group's copy of a lost datagram comes close to its place."""
    datagrams: list[bytes] = []
    while ready and len(datagrams) < _MOST_AT_ONCE:
        waiting, ready = ready, []
        for link in waiting:
            with suppress(BlockingIOError):
                datagrams.append(link.recv(_LARGEST_DATAGRAM))
                ready.append(link)
    return datagrams
