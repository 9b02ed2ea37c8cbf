"""Tells from a file's own bytes which feed it is of."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from nsebus.base.errors import DataError
from nsebus.base.settings import Feed, Source
from nsebus.codec.captures import is_sound
from nsebus.codec.frames import (
    BATCH_HEADER_SIZE,
    FLAGS,
    Framing,
    Message,
    framing_of,
)
from nsebus.codec.gzip_files import GZIP_MAGIC
from nsebus.feeds.catalogue import SPECS
from nsebus.transfer.inputs.captures import read_capture

_BATCHES_TO_TELL_FEED = 20


def _messages(path: Path, framing: Framing, batches: int) -> Iterator[Message]:
    with suppress(DataError):
        for _, batch in islice(read_capture(path, framing), batches):
            if is_sound(framing, batch := framing.resized(batch)):
                yield from framing.messages(batch)


def capture_feeds(path: Path, expected: Source) -> list[Feed]:
    """The feeds that a capture could be of; none if it holds no batch."""
    specs = [spec for spec in (expected.spec, *SPECS.values()) if not spec.is_files]
    for framing in dict.fromkeys(framing_of(spec.name) for spec in specs):
        if messages := list(_messages(path, framing, _BATCHES_TO_TELL_FEED)):
            alike = [spec for spec in SPECS.values() if spec in specs and framing_of(spec.name) is framing]
            sources = [expected if spec is expected.spec else Source(feed=spec.name) for spec in alike]
            fitting = [source for source in sources if any(_fits(source, message) for message in messages)]
            return [source.feed for source in fitting or sources]
    return []


def starts_as_batch(path: Path) -> bool:
    """Tells a capture with no sound batch from some other file. An empty one counts."""
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(GZIP_MAGIC):
        with suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start, BATCH_HEADER_SIZE)
    # Text may start with 0 or 1 too, but has no zero byte where a batch has its count.
    return start[:1] in b"\x00\x01" or (start[0] in FLAGS and 0 in start[3:BATCH_HEADER_SIZE])


def _fits(source: Source, message: Message) -> bool:
    types, own = source.message_types, source.spec.batches.label(message.code)
    labels = types.keys() if source.spec.names_its_codes else types.keys() & {own}
    return bool(message.data) and any(len(message.data) in types[label].layouts for label in labels)
