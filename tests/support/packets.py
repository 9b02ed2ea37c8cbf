"""Packet captures, as tcpdump would have written them."""

import io

import dpkt

from tests.support.feeds import TS_RECV

SERVER, CLIENT = bytes([192, 0, 2, 1]), bytes([192, 0, 2, 2])


def _frame(payload, protocol, **fields):
    packet = dpkt.ip.IP(**{"src": SERVER, "dst": CLIENT, "p": protocol, "data": payload} | fields)
    return bytes(dpkt.ethernet.Ethernet(data=packet))


def tcp_frames(stream, size, first=2**32 - 100, sport=9000):
    """From the SYN on. The default first number wraps round within the stream."""
    segments = [dpkt.tcp.TCP(sport=sport, dport=5000, seq=first, flags=dpkt.tcp.TH_SYN)]
    for at in range(0, len(stream), size):
        sequence, data = (first + 1 + at) % 2**32, stream[at : at + size]
        segments.append(dpkt.tcp.TCP(sport=sport, dport=5000, seq=sequence, flags=dpkt.tcp.TH_ACK, data=data))
    return [_frame(segment, dpkt.ip.IP_PROTO_TCP) for segment in segments]


def datagram_frames(data, size=1480, dport=9001):
    """One datagram, in fragments of a size that is a multiple of 8."""
    whole = bytes(dpkt.udp.UDP(sport=9000, dport=dport, ulen=len(data) + 8, data=data))
    return [
        _frame(
            whole[at : at + size], dpkt.ip.IP_PROTO_UDP, id=7, offset=at // 8, mf=int(at + size < len(whole))
        )
        for at in range(0, len(whole), size)
    ]


def pcap_of(frames, *, ng=False):
    out = io.BytesIO()
    writer = (dpkt.pcapng if ng else dpkt.pcap).Writer(out, snaplen=65535)
    for frame in frames:
        writer.writepkt(frame, TS_RECV / 1e6)
    return out.getvalue()
