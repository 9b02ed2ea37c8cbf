"""Steps through a Snapshot file, and learns what only the whole file can tell."""

from collections.abc import Iterator, Mapping
from itertools import islice

from nsebus.feeds.layout import Layout
from nsebus.feeds.snapshot import BROADCAST, BROADCAST_MESSAGE, HEADER, INTERVAL, SECURITY, SPEC

Layouts = Mapping[tuple[int, int], Layout]

MOST_STRAYS = 100
"""A file with more records or lines that are nothing like its format gets one dead letter for them all."""
_DECISIVE_MAJORITY = 32


def walk(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each whole record's start, transcode and length, up to where the file is plainly something else."""
    is_checked = False
    for start, transcode, length in _headers(data, 0):
        if not (is_checked or _is_plausible(transcode, length)):
            strays = (at for at, code, size in _headers(data, start) if not _is_plausible(code, size))
            if any(islice(strays, MOST_STRAYS, None)):
                return
            is_checked = True
        yield start, transcode, length


def _headers(data: bytes, start: int) -> Iterator[tuple[int, int, int]]:
    while start + HEADER.size <= len(data):
        transcode, _, length = HEADER.unpack_from(data, start)
        if transcode == BROADCAST:
            _, length = header_at(data, start)
        if not HEADER.size <= length <= len(data) - start:
            return
        yield start, transcode, length
        start += length


def header_at(data: bytes, start: int) -> tuple[int, int]:
    """A record's transcode and length. A broadcast has a fixed size, and may give only its text's."""
    transcode, _, length = HEADER.unpack_from(data, start)
    stop = start + BROADCAST_MESSAGE.size
    if transcode == BROADCAST and length < BROADCAST_MESSAGE.size and stop <= len(data):
        follows = int.from_bytes(data[stop : stop + 2], "little")
        if stop == len(data) or str(follows) in SPEC.messages:
            return transcode, BROADCAST_MESSAGE.size
    return transcode, length


def broadcast_text(record: bytes) -> bytes:
    """Without what lies beyond the length that its header gives."""
    _, _, length = HEADER.unpack_from(record)
    return record[HEADER.size :][:length]


def _is_plausible(transcode: int, length: int) -> bool:
    """NSE's transcodes have one digit, and its shortest record has 50 bytes."""
    return transcode < 1000 and length >= 32


def whole_size(data: bytes) -> int:
    """Where the last whole record ends."""
    _, transcode, length = next(walk(data), (0, 0, 0))
    if _is_plausible(transcode, length) and len(data) % length == 0:
        count = len(data) // length
        if all(data[at::length] == data[at : at + 1] * count for at in (1, 6, 7)):
            return len(data)  # all of one length, as in every real file: no need to walk
    return sum(length for _, _, length in walk(data))


def start_of(data: bytes, index: int) -> int:
    return sum(length for _, _, length in islice(walk(data), index))


def is_open_first(data: bytes, layouts: Layouts) -> bool:
    """Whether interval prices run open, high, low, close. A moving price fits only one of the two orders."""
    places = {
        key: (
            [layout.span(name) for name in INTERVAL],
            layout.span("interval_quantity")
            if "interval_quantity" in layout.cells
            else slice(0, HEADER.size),
        )
        for key, layout in layouts.items()
        if "interval_high" in layout.cells
    }
    lead = 0
    for start, transcode, length in walk(data):
        place = places.get((transcode, length))
        if place:
            prices, sign_of_life = place
            record = data[start : start + length]
            if not any(record[sign_of_life]):
                continue
            first, second, third, close = [int.from_bytes(record[at], "little", signed=True) for at in prices]
            lead += _is_bar(first, second, third, close) - _is_bar(third, first, second, close)
            if abs(lead) >= _DECISIVE_MAJORITY:
                break
    return lead > 0


def _is_bar(open_: int, high: int, low: int, close: int) -> bool:
    return low <= open_ <= high and low <= close <= high


def names_by_token(master: bytes, layouts: Layouts) -> dict[int, bytes]:
    """Each token's symbol and series, with a NUL between."""
    places = {
        key: (layout.span("token"), layout.span("symbol"), layout.span("series"))
        for key, layout in layouts.items()
        if layout.topic == SECURITY.topic
    }
    longest = dict(sorted(places))
    names = {}
    for start, transcode, length in walk(master):
        place = places.get((transcode, min(length, longest.get(transcode, 0))))
        if place:
            token, symbol, series = place
            record = master[start : start + length]
            name = record[symbol].partition(b"\0")[0].rstrip(b" ") + b"\0" + record[series]
            names[int.from_bytes(record[token], "little")] = name
    return names
