"""Tells from a file's own bytes which feed, and which day, it is of."""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from itertools import islice
from pathlib import Path

from nsebus.base.clock import SECOND, now, trade_date_at
from nsebus.base.errors import DataError
from nsebus.base.settings import Feed, Source
from nsebus.codec import snapshot_records
from nsebus.codec.captures import is_sound
from nsebus.codec.cells import Reading, read_cell
from nsebus.codec.frames import (
    BATCH_HEADER_SIZE,
    FLAGS,
    Framing,
    Message,
    framing_of,
)
from nsebus.codec.gzip_files import GZIP_MAGIC
from nsebus.codec.recognition import Recogniser
from nsebus.codec.times import EPOCH_1980
from nsebus.feeds import snapshot
from nsebus.feeds.catalogue import SPECS
from nsebus.feeds.spec import FeedSpec
from nsebus.transfer.inputs.captures import read_capture

_BATCHES_TO_TELL_FEED = 20
_BATCHES_TO_TELL_DATE = 50_000  # FO's master has no time stamps, and comes first


def _messages(path: Path, framing: Framing, batches: int) -> Iterator[Message]:
    with suppress(DataError):
        for _, batch in islice(read_capture(path, framing), batches):
            if is_sound(framing, batch := framing.resized(batch)):
                yield from framing.messages(batch)


def capture_feeds(path: Path, expected: Feed) -> list[Feed]:
    """The feeds that a capture could be of; none if it holds no batch."""
    specs = [spec for spec in (SPECS[expected], *SPECS.values()) if not spec.is_files]
    for framing in dict.fromkeys(framing_of(spec.name) for spec in specs):
        if messages := list(_messages(path, framing, _BATCHES_TO_TELL_FEED)):
            alike = [spec for spec in SPECS.values() if spec in specs and framing_of(spec.name) is framing]
            fitting = [spec for spec in alike if any(_fits(spec, message) for message in messages)]
            return [spec.name for spec in fitting or alike]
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


def _fits(spec: FeedSpec, message: Message) -> bool:
    own = spec.messages.get(spec.batches.label(message.code))
    layouts = spec.messages.values() if spec.names_its_codes else [own] if own else []
    return any(0 < layout.size == len(message.data) for layout in layouts)


def capture_date(path: Path, source: Source) -> date | None:
    """Of FO's first time stamp. Corporate's stamps need not be of the day that they are sent on."""
    if source.spec.market is None:
        return None
    recognise = Recogniser(source.feed, source)
    for message in _messages(path, framing_of(source.feed), _BATCHES_TO_TELL_DATE):
        layout = recognise(message).layout
        if layout and "ts_event" in layout.cells and (source.checksum == "warn" or message.checksum_holds):
            with suppress(ValueError):
                cell = message.data[layout.span("ts_event")]
                if moment := read_cell(layout.cells["ts_event"], cell, Reading(epoch_pivot=0)):
                    return _past_date(int(moment.timestamp()))
    return None


def snapshot_date(data: bytes) -> date | None:
    if next(snapshot_records.walk(data), None) is None:
        return None
    _, seconds, _ = snapshot.HEADER.unpack_from(data)
    return _past_date(seconds) if seconds else None


def _past_date(seconds: int) -> date:
    """The later of the count's two readings that is not in the future."""
    from_1980 = (seconds + EPOCH_1980) * SECOND
    return trade_date_at(from_1980 if from_1980 <= now() + 86_400 * SECOND else seconds * SECOND)
