"""Damages a batch or a file in a way that its format can show."""

from random import Random

from nsebus.base.settings import Feed
from nsebus.codec.frames import BATCH_HEADER_SIZE, MESSAGE_HEADER_SIZE, Framing, framing_of
from nsebus.feeds.files import CSV
from nsebus.simulator.days.day import Batch, Event

_GZIP_CRC = -8


def corrupted(feed: Feed, event: Event, random: Random) -> Event:
    if isinstance(event, Batch):
        return event._replace(data=_damaged_batch(framing_of(feed), event.data, random))
    if event.stream == CSV:
        rows = event.data.splitlines(keepends=True)
        victim = random.randrange(len(rows))
        rows[victim] = b"??" + rows[victim][2:]
        return event._replace(data=b"".join(rows))
    return event._replace(data=_flipped(event.data, _GZIP_CRC))


def _damaged_batch(framing: Framing, batch: bytes, random: Random) -> bytes:
    """A flipped bit in one message's data, or else an LZO block that does not inflate."""
    messages = list(framing.messages(batch))
    wires = [message.wire for message in messages]
    position = random.randrange(len(messages))
    victim = messages[position]
    if victim.data and victim.checksum_holds and random.random() < 0.7:
        wires[position] = _flipped(victim.wire, MESSAGE_HEADER_SIZE + random.randrange(len(victim.data)))
        if not victim._replace(wire=wires[position]).checksum_holds:
            return framing.pack_batch(wires)
    header = framing.pack_batch(wires)[:BATCH_HEADER_SIZE]
    return header.ljust(framing.batch_size(header) or 0, b"\xff")


def _flipped(data: bytes, position: int) -> bytes:
    damaged = bytearray(data)
    damaged[position] ^= 1
    return bytes(damaged)
