"""Reads the batches in a capture: as they came end to end, or in pcap or pcapng; gzipped or not."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, cast

from nsebus.base.errors import DataError, Reason
from nsebus.codec.captures import Splitter, find_sound
from nsebus.codec.frames import Framing
from nsebus.codec.gzip_files import GZIP_MAGIC
from nsebus.transfer.inputs.packets import Flow, Payload, is_packet_capture, read_payloads

Stamped = tuple[int | None, bytes]
"""A batch, with its time of receipt if the capture has one."""

_READ_BYTES = 1 << 18
_PROBATION_BYTES = 1 << 17


def read_capture(
    path: Path, framing: Framing, advance: Callable[[int], None] = lambda _: None
) -> Iterator[Stamped]:
    """Tells `advance` of the bytes read. Raises DataError at the end if the gzip or pcap is damaged."""
    with path.open("rb") as file:
        stream = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if file.peek(2).startswith(GZIP_MAGIC) else file
        reported = 0
        try:
            is_packets = is_packet_capture(stream.read(4))
            stream.seek(0)
            for count, stamped in enumerate((_from_packets if is_packets else _from_stream)(stream, framing)):
                yield stamped
                if count % 256 == 0:
                    advance(file.tell() - reported)
                    reported = file.tell()
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise DataError(Reason.TRUNCATED, f"the gzip stream is cut off or damaged ({error})") from None
        advance(file.tell() - reported)


def _from_stream(stream: IO[bytes], framing: Framing) -> Iterator[Stamped]:
    splitter = Splitter(framing)
    try:
        # read1, since read would lose what it had inflated before a cut.
        while data := stream.read1(_READ_BYTES):  # type: ignore[attr-defined]
            yield from ((None, batch) for batch in splitter.feed(data))
    except (EOFError, gzip.BadGzipFile, zlib.error):
        yield from ((None, batch) for batch in splitter.finish())
        raise
    yield from ((None, batch) for batch in splitter.finish())


@dataclass
class _Conversation:
    """A flow counts once it has shown a sound batch. That leaves out other traffic, and our own login."""

    splitter: Splitter
    is_feed: bool = False
    waiting: list[Payload] = field(default_factory=list)
    waiting_bytes: int = 0
    ts_recv: int = 0

    def take(self, payload: Payload, framing: Framing) -> Iterator[Stamped]:
        if not self.is_feed and self.waiting_bytes > _PROBATION_BYTES:
            self.waiting.clear()
            return
        self.waiting.append(payload)
        self.waiting_bytes += len(payload.data)
        if not self.is_feed:
            seen = (
                b"".join(held.data for held in self.waiting)
                if payload.is_stream
                else framing.resized(payload.data)
            )
            self.is_feed = find_sound(framing, seen, 0, len(seen) if payload.is_stream else 1) is not None
        while self.is_feed and self.waiting:
            yield from self._batches(self.waiting.pop(0))

    def finish(self) -> Iterator[Stamped]:
        return ((self.ts_recv, batch) for batch in self.splitter.finish())

    def _batches(self, payload: Payload) -> Iterator[Stamped]:
        if payload.after_break:
            yield from self.finish()
        self.ts_recv = payload.ts_recv
        batches = self.splitter.feed(payload.data) if payload.is_stream else [payload.data]
        yield from ((payload.ts_recv, batch) for batch in batches if batch)


def _from_packets(stream: IO[bytes], framing: Framing) -> Iterator[Stamped]:
    conversations: dict[Flow, _Conversation] = {}
    fault: Exception | None = None
    try:
        for payload in read_payloads(stream):
            if payload.flow not in conversations:
                conversations[payload.flow] = _Conversation(Splitter(framing))
            yield from conversations[payload.flow].take(payload, framing)
    except (DataError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        fault = error
    for conversation in conversations.values():
        yield from conversation.finish()
    if fault:
        raise fault
