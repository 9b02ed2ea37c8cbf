"""The payloads in a pcap or pcapng file: UDP datagrams, and TCP streams put back in order."""

import heapq
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import Any, NamedTuple

import dpkt

from nsebus.base.clock import SECOND
from nsebus.base.errors import DataError, Reason

_PCAP_MAGICS = (b"\xa1\xb2\xc3\xd4", b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\x4d\x3c\xb2\xa1")
_PCAPNG_MAGIC = b"\n\r\r\n"
_LINKS = {
    0: dpkt.loopback.Loopback,
    1: dpkt.ethernet.Ethernet,
    108: dpkt.loopback.Loopback,
    113: dpkt.sll.SLL,
    276: dpkt.sll2.SLL2,
}
_RAW_IP_LINKS = (12, 14, 101, 228, 229)
_HELD_SEGMENTS = 512  # beyond this, what they wait for was not captured
_HELD_DATAGRAMS = 256
_WRAP = 1 << 32
_LATEST_SECONDS = 1 << 32

Flow = tuple[bytes, int, bytes, int]


class Payload(NamedTuple):
    ts_recv: int
    """0 if the capture's time is damaged."""
    flow: Flow
    is_stream: bool
    data: bytes
    after_break: bool = False
    """Whether it does not continue its stream: bytes are missing, or the connection is new."""


def is_packet_capture(start: bytes) -> bool:
    return start[:4] in (*_PCAP_MAGICS, _PCAPNG_MAGIC)


@dataclass
class _TcpStream:
    expected: int
    held: list[tuple[int, int, bytes]] = field(default_factory=list)
    is_new: bool = True

    def add(self, sequence: int, ts_recv: int, data: bytes) -> None:
        distance = (sequence - self.expected + _WRAP // 2) % _WRAP - _WRAP // 2
        heapq.heappush(self.held, (self.expected + distance, ts_recv, data))

    def release(self, flow: Flow, may_hold: int) -> Iterator[Payload]:
        while self.held and (self.held[0][0] <= self.expected or len(self.held) > may_hold):
            start, ts_recv, data = heapq.heappop(self.held)
            fresh = data[max(0, self.expected - start) :]
            if fresh:
                yield Payload(ts_recv, flow, True, fresh, self.is_new or start > self.expected)
                self.expected = start + len(data)
                self.is_new = False


def read_payloads(file: BufferedIOBase) -> Iterator[Payload]:
    """Raises DataError at the end if the file is damaged, having given all that came before."""
    streams: dict[Flow, _TcpStream] = {}
    fault = None
    try:
        for ts_recv, packet, segment in _segments(file):
            flow = (packet.src, segment.sport, packet.dst, segment.dport)
            if isinstance(segment, dpkt.udp.UDP):
                yield Payload(ts_recv, flow, False, bytes(segment.data))
                continue
            opens = bool(segment.flags & dpkt.tcp.TH_SYN)
            if flow in streams and opens:
                yield from streams.pop(flow).release(flow, 0)
            stream = streams.setdefault(flow, _TcpStream(segment.seq + opens))
            if segment.data:
                stream.add(segment.seq + opens, ts_recv, bytes(segment.data))
            ends = segment.flags & dpkt.tcp.TH_RST
            yield from stream.release(flow, 0 if ends else _HELD_SEGMENTS)
    except (dpkt.Error, ValueError, struct.error, OverflowError, MemoryError) as error:
        fault = DataError(
            Reason.TRUNCATED, f"the packet capture is cut off or damaged ({error or 'no detail'})"
        )
    for flow, stream in streams.items():
        yield from stream.release(flow, 0)
    if fault:
        raise fault


def _segments(file: BufferedIOBase) -> Iterator[tuple[int, Any, Any]]:
    reader = dpkt.pcap.UniversalReader(file)
    link = reader.datalink()
    if link not in _LINKS and link not in _RAW_IP_LINKS:
        raise ValueError(f"link type {link} is not supported")
    fragments: dict[tuple[bytes, bytes, int], dict[int, Any]] = {}
    for seconds, frame in reader:
        try:
            packet = _ip_packet(link, frame)
            if isinstance(packet, dpkt.ip.IP) and (packet.mf or packet.offset):
                packet.data = _reassemble(fragments, packet)
        except (dpkt.Error, IndexError):  # not IP, or cut by the capture's snap length
            continue
        if isinstance(getattr(packet, "data", None), dpkt.udp.UDP | dpkt.tcp.TCP):
            yield round(seconds * SECOND) if 0 < seconds < _LATEST_SECONDS else 0, packet, packet.data


def _ip_packet(link: int, frame: bytes) -> Any:
    if link in _LINKS:
        return _LINKS[link](frame).data
    return dpkt.ip6.IP6(frame) if frame[0] >> 4 == 6 else dpkt.ip.IP(frame)


def _reassemble(fragments: dict[tuple[bytes, bytes, int], dict[int, Any]], packet: Any) -> Any:
    """A UDP datagram once its last fragment has come. A result is larger than an Ethernet frame."""
    key = (packet.src, packet.dst, packet.id)
    pieces = fragments.setdefault(key, {})
    pieces[packet.offset * 8] = (bytes(packet.data), packet.mf)
    if len(fragments) > _HELD_DATAGRAMS:
        del fragments[next(iter(fragments))]
    whole = b""
    while packet.p == dpkt.ip.IP_PROTO_UDP and len(whole) in pieces:
        data, more = pieces[len(whole)]
        whole += data
        if not more or not data:
            fragments.pop(key, None)
            return dpkt.udp.UDP(whole)
    return None
