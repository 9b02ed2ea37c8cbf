"""Sockets that have joined multicast groups, with Linux's options."""

import socket
import struct
from contextlib import suppress
from ipaddress import IPv4Address

import psutil

from nsebus.base.errors import SetupError
from nsebus.base.settings import Source
from nsebus.base.settings.section import split_address
from nsebus.base.text import suggest

# Python 3.11 has no names for these.
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_IP_ADD_SOURCE_MEMBERSHIP, _IP_MULTICAST_ALL = 39, 49
_MEMINFO = struct.Struct("32xI")  # the ninth counter is the drops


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
        _enlarge_buffer(link, min(source.receive_buffer_bytes, 1 << 30))
        # Without these two it would also hear the groups and interfaces that other sockets have joined.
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
