"""Keeps shareholders' tax numbers (PANs) out of dead letters, which any subscriber may read."""

import re
from functools import cache

from nsebus.codec.frames import BATCH_HEADER_SIZE, MESSAGE_HEADER_SIZE
from nsebus.feeds.catalogue import SPECS, Feed
from nsebus.feeds.layout import Kind

_PAN = re.compile(rb"[A-Z]{5}[0-9]{4}[A-Z]", re.IGNORECASE)


def mask_text(text: str) -> str:
    return _PAN.sub(b"*" * 10, text.encode(errors="replace")).decode()


def mask_data(feed: Feed, data: bytes, *, is_message: bool) -> bytes:
    """The bytes with a star for each one that may be part of a PAN. Masking them again changes nothing.

    A damaged PAN has lost its shape, so its place in a message is masked whatever it holds. In a
    compressed batch a PAN has neither shape nor place, so only the batch's header is kept.
    """
    if SPECS[feed].is_files:
        return data
    masked = bytearray(_PAN.sub(b"*" * 10, data))
    for start, stop in _places(feed):
        place = slice(start, stop) if is_message else slice(BATCH_HEADER_SIZE, None)
        masked[place] = b"*" * len(masked[place])
    return bytes(masked)


@cache
def _places(feed: Feed) -> set[tuple[int, int]]:
    spans = [
        layout.span(name)
        for layout in SPECS[feed].messages.values()
        for name, field in layout.cells.items()
        if field.kind is Kind.PAN
    ]
    return {(MESSAGE_HEADER_SIZE + span.start, MESSAGE_HEADER_SIZE + span.stop) for span in spans}
