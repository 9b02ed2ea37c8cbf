"""A feed by multicast: every group at once, each datagram a raw record. The decoder drops the repeats."""

import select
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address

import psutil
import structlog

from nsebus.base.clock import SECOND
from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.base.settings.section import split_address
from nsebus.base.text import suggest
from nsebus.receiver.recorder import Recorder
from nsebus.receiver.streams.inspector import Inspection, inspector_for
from nsebus.runtime import metrics

log = structlog.get_logger(__name__)

# Linux's, for which Python 3.11 has no names.
_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_IP_ADD_SOURCE_MEMBERSHIP = 39
_IP_MULTICAST_ALL = 49
_MEMINFO = struct.Struct("32xI")  # the ninth counter is the drops
_LARGEST_DATAGRAM = 1 << 16
_MOST_AT_ONCE = 128
_IDLE_SECONDS = 0.1


def join(name: str, source: Source, address: str) -> socket.socket:
    host, port = split_address(address)
    group = _ipv4(host, f"sources.{name}.addresses")
    if not group.is_multicast:
        raise SetupError(f"{host} is not a multicast group; correct sources.{name}.addresses")
    membership = group.packed + _interface(name, source.interface).packed
    senders = [_ipv4(sender, f"sources.{name}.senders") for sender in dict.fromkeys(source.senders)]
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        _enlarge_buffer(link, source.receive_buffer_bytes)
        # Without these two it would also hear the groups and interfaces that other sockets have joined.
        if sys.platform == "linux":
            link.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        link.bind((host, port))
        for sender in senders:
            link.setsockopt(socket.IPPROTO_IP, _IP_ADD_SOURCE_MEMBERSHIP, membership + sender.packed)
        if not senders:
            link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    except OSError as error:
        link.close()
        raise SetupError(
            f"cannot join {address} ({error.strerror}); check sources.{name}.interface and the port"
        ) from None
    link.setblocking(False)
    return link


def buffer_bytes(link: socket.socket) -> int:
    """Linux reports twice what it granted."""
    return link.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2


def kernel_drops(link: socket.socket) -> int:
    with suppress(OSError, struct.error):  # some sandboxes lack the option
        return int(_MEMINFO.unpack(link.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[0])
    return 0


def _enlarge_buffer(link: socket.socket, size: int) -> None:
    try:
        link.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)
    except OSError:  # without CAP_NET_ADMIN, net.core.rmem_max is the limit
        with suppress(OSError):  # macOS refuses a size that Linux would cap
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)


def _interface(name: str, interface: str | None) -> IPv4Address:
    if interface is None:
        return IPv4Address(socket.INADDR_ANY)
    known = {
        key: entry.address
        for device, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET
        for key in (device, entry.address)
    }
    if interface not in known:
        raise SetupError(
            f"sources.{name}.interface {interface!r} is no IPv4 interface here; {suggest(interface, known)}"
        )
    return IPv4Address(known[interface])


def _ipv4(text: str, setting: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError:
        raise SetupError(f"{text!r} is not an IPv4 address; correct {setting}") from None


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
        recorder = self._recorder
        source = self._recorder.source
        with ExitStack() as stack:
            links = [stack.enter_context(join(recorder.name, source, group)) for group in source.addresses]
            granted = buffer_bytes(links[0])
            if granted < source.receive_buffer_bytes:
                log.warning(
                    "the receive buffer is smaller than asked; raise net.core.rmem_max", bytes=granted
                )
            recorder.status.connected(", ".join(source.addresses))
            while not recorder.stopping.is_set():
                recorder.turned.set()
                datagrams = _drain(select.select(links, (), (), _IDLE_SECONDS)[0])
                if datagrams:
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
        at = self._recorder.clock()
        if at < self._count_at:
            return
        self._count_at = at + SECOND
        new = sum(map(kernel_drops, links)) - self._dropped
        if new > 0:
            log.warning("the kernel dropped datagrams; raise receive_buffer_bytes", datagrams=new)
            self._drops.inc(new)
        self._dropped += new


def _drain(ready: list[socket.socket]) -> list[bytes]:
    """One from each in turn, so that a twin group's copy of a lost datagram comes close to its place."""
    datagrams: list[bytes] = []
    while ready and len(datagrams) < _MOST_AT_ONCE:
        waiting = ready
        ready = []
        for link in waiting:
            with suppress(BlockingIOError):
                datagrams.append(link.recv(_LARGEST_DATAGRAM))
                ready.append(link)
    return datagrams
