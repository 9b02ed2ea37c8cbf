"""Reads the batches in a capture, end to end or in pcap or pcapng, and tells which feed they are of."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from io import BufferedIOBase
from itertools import islice
from pathlib import Path

from nsebus.base.errors import DataError
from nsebus.base.settings import Feed, Source
from nsebus.codec.captures import Splitter, find_sound, is_sound
from nsebus.codec.frames import (
    BATCH_HEADER_SIZE,
    FLAGS,
    Framing,
    Message,
    framing_of,
)
from nsebus.codec.gzip_files import inflating
from nsebus.feeds.catalogue import SPECS
from nsebus.transfer.inputs.packets import Flow, Payload, is_packet_capture, read_payloads

_BATCHES_TO_TELL_FEED = 20
Stamped = tuple[int | None, bytes]
"""A batch, with its time of receipt if the capture has one."""

_READ_BYTES = 1 << 18
_PROBATION_BYTES = 1 << 17


def _messages(path: Path, framing: Framing, batches: int) -> Iterator[Message]:
    with suppress(DataError):
        for _, data in islice(read_capture(path, framing), batches):
            batch = framing.resized(data)
            if is_sound(framing, batch):
                yield from framing.messages(batch)


def capture_feeds(path: Path, expected: Source) -> list[Feed]:
    """The feeds that a capture could be of; none if it holds no batch."""
    specs = [spec for spec in (expected.spec, *SPECS.values()) if not spec.is_files]
    for framing in dict.fromkeys(framing_of(spec.name) for spec in specs):
        messages = list(_messages(path, framing, _BATCHES_TO_TELL_FEED))
        if messages:
            alike = [spec for spec in SPECS.values() if spec in specs and framing_of(spec.name) is framing]
            sources = [expected if spec is expected.spec else Source(feed=spec.name) for spec in alike]
            fitting = [source for source in sources if any(_fits(source, message) for message in messages)]
            return [source.feed for source in fitting or sources]
    return []


def starts_as_batch(path: Path) -> bool:
    """Tells a capture with no sound batch from some other file. An empty one counts."""
    start = b""
    with suppress(DataError), path.open("rb") as file, inflating(file) as stream:
        start = stream.read(BATCH_HEADER_SIZE)
    # Text may start with 0 or 1 too, but has no zero byte where a batch has its count.
    return start[:1] in b"\x00\x01" or (start[0] in FLAGS and 0 in start[3:BATCH_HEADER_SIZE])


def _fits(source: Source, message: Message) -> bool:
    types = source.message_types
    own = source.spec.batches.label(message.code)
    labels = types.keys() if source.spec.names_its_codes else types.keys() & {own}
    return bool(message.data) and any(len(message.data) in types[label].layouts for label in labels)


def read_capture(
    path: Path, framing: Framing, advance: Callable[[int], None] = lambda _: None
) -> Iterator[Stamped]:
    """Tells `advance` of the bytes read. Raises DataError at the end if the gzip or pcap is damaged."""
    with path.open("rb") as file, inflating(file) as stream:
        is_packets = is_packet_capture(stream.read(4))
        stream.seek(0)
        reported = 0
        for count, stamped in enumerate((_from_packets if is_packets else _from_stream)(stream, framing)):
            yield stamped
            if count % 256 == 0:
                advance(file.tell() - reported)
                reported = file.tell()
        advance(file.tell() - reported)


def _from_stream(stream: BufferedIOBase, framing: Framing) -> Iterator[Stamped]:
    splitter = Splitter(framing)
    try:
        # read1, since read would lose what it had inflated before a cut.
        for data in iter(lambda: stream.read1(_READ_BYTES), b""):
            yield from ((None, batch) for batch in splitter.feed(data))
    except Exception:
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


def _from_packets(stream: BufferedIOBase, framing: Framing) -> Iterator[Stamped]:
    conversations: dict[Flow, _Conversation] = {}
    fault: Exception | None = None
    try:
        for payload in read_payloads(stream):
            if payload.flow not in conversations:
                conversations[payload.flow] = _Conversation(Splitter(framing))
            yield from conversations[payload.flow].take(payload, framing)
    except Exception as error:  # what came before the damage is given first
        fault = error
    for conversation in conversations.values():
        yield from conversation.finish()
    if fault:
        raise fault
