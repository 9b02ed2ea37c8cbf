"""Steps through a Snapshot file, and learns what only the whole file can tell."""

import struct
from collections.abc import Iterator, Mapping
from itertools import islice

from nsebus.feeds.layout import Layout
from nsebus.feeds.snapshot import HEADER, SECURITIES

Layouts = Mapping[tuple[int, int], Layout]

_INTERVAL = struct.Struct("<4i")
_DECISIVE_MAJORITY = 32


def walk(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each whole record's start, transcode and length."""
    start = 0
    while start + HEADER.size <= len(data):
        transcode, _, length = HEADER.unpack_from(data, start)
        if not HEADER.size <= length <= len(data) - start:
            return
        yield start, transcode, length
        start += length


def whole_size(data: bytes) -> int:
    """Where the last whole record ends."""
    _, _, length = next(walk(data), (0, 0, 0))
    if length and len(data) % length == 0:
        count = len(data) // length
        if all(data[at::length] == data[at : at + 1] * count for at in (6, 7)):
            return len(data)  # all of one length, as in every real file: no need to walk
    return sum(length for _, _, length in walk(data))


def start_of(data: bytes, index: int) -> int:
    return sum(length for _, _, length in islice(walk(data), index))


def is_open_first(data: bytes, layouts: Layouts) -> bool:
    """Whether interval prices run open, high, low, close. A moving price fits only one of the two orders."""
    places = {
        key: (
            layout.span("interval_high").start,
            layout.span("interval_quantity") if is_quote else slice(0, 8),
        )
        for key, layout in layouts.items()
        if "interval_high" in layout.cells
        for is_quote in ["interval_quantity" in layout.cells]
    }
    lead = 0
    for start, transcode, length in walk(data):
        if place := places.get((transcode, length)):
            prices, sign_of_life = place
            if not any(data[start : start + length][sign_of_life]):
                continue
            first, second, third, close = _INTERVAL.unpack_from(data, start + prices)
            lead += _is_bar(first, second, third, close) - _is_bar(third, first, second, close)
            if abs(lead) >= _DECISIVE_MAJORITY:
                break
    return lead > 0


def _is_bar(open_: int, high: int, low: int, close: int) -> bool:
    return low <= open_ <= high and low <= close <= high


def names_by_token(master: bytes, layouts: Layouts) -> dict[int, bytes]:
    """Each token's ten bytes of symbol and two of series."""
    places = {
        length: (layout.span("token"), layout.span("series").stop)
        for (transcode, length), layout in layouts.items()
        if transcode == SECURITIES
    }
    longest = max(places)
    names = {}
    for start, transcode, length in walk(master):
        if transcode == SECURITIES and (place := places.get(min(length, longest))):
            token, end = place
            number = int.from_bytes(master[start + token.start : start + token.stop], "little")
            names[number] = master[start + token.stop : start + end]
    return names
