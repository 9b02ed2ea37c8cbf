"""A feed by multicast: every group at once, each datagram a raw record. The decoder drops the repeats."""

import select
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress

import structlog

from nsebus.base import metrics
from nsebus.base.clock import SECOND
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.groups import buffer_bytes, join, kernel_drops
from nsebus.receiver.streams.inspector import Inspection, inspector_for

log = structlog.get_logger(__name__)

_LARGEST_DATAGRAM = 1 << 16
_MOST_AT_ONCE = 128
_IDLE_SECONDS = 0.1


class MulticastTransport:
    """Joins a source's groups, and records every datagram."""

    def __init__(
        self, recorder: Recorder, on_inspection: Callable[[Inspection, int], None] | None = None
    ) -> None:
        self._recorder = recorder
        self._on_inspection = on_inspection
        self._inspector = inspector_for(recorder.status)
        self._drops = metrics.KERNEL_DROPS.labels(recorder.name)
        self._dropped = 0
        self._count_at = 0

    def run(self) -> None:
        recorder, source = self._recorder, self._recorder.source
        with ExitStack() as stack:
            links = [stack.enter_context(join(recorder.name, source, group)) for group in source.addresses]
            if (granted := buffer_bytes(links[0])) < source.receive_buffer_bytes:
                log.warning(
                    "the receive buffer is smaller than asked; raise net.core.rmem_max", bytes=granted
                )
            recorder.status.connected(", ".join(source.addresses))
            while not recorder.stopping.is_set():
                recorder.turned.set()
                if datagrams := _drain(select.select(links, (), (), _IDLE_SECONDS)[0]):
                    self._take(datagrams)
                else:
                    self._inspector.on_idle()
                self._count_drops(links)

    def _take(self, datagrams: list[bytes]) -> None:
        at = self._recorder.clock()
        inspection = self._inspector.inspect(datagrams, at)
        if self._on_inspection:
            self._on_inspection(inspection, at)  # first, so that no crash leaves an attachment unasked for
        self._recorder.take(datagrams, at)

    def _count_drops(self, links: list[socket.socket]) -> None:
        if (at := self._recorder.clock()) < self._count_at:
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
