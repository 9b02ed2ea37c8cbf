"""Cuts a recorded byte stream into batches, and finds its way back after damage."""

import re
from collections.abc import Iterator
from itertools import islice

from nsebus.base.errors import DataError
from nsebus.codec.frames import BATCH_HEADER_SIZE, COMPRESSED_FLAGS, FLAGS, OVERHEAD, Framing

_LONGEST_BATCH = BATCH_HEADER_SIZE + 0xFFFF
_LZO_END = b"\x11\0\0"
_MESSAGE_END = b"\r"
_ENDS_TRIED = 64
# Neither the size nor the count is zero, and the header is not part of a run of one byte.
_HEADER = re.compile(rb"([%b])(?!\0\0|..\0\0|\1{4})" % FLAGS, re.DOTALL)


def is_sound(framing: Framing, stream: bytes, start: int = 0) -> bool:
    """Whether a batch starts here whose messages add up to its own count."""
    try:
        size = framing.batch_size(stream, start)
    except DataError:
        return False
    if size is None or size < BATCH_HEADER_SIZE + OVERHEAD or start + size > len(stream):
        return False
    return _ends_well(stream, start, start + size) and framing.adds_up(stream[start : start + size])


def _ends_well(stream: bytes, start: int, end: int) -> bool:
    return stream.endswith(_LZO_END if stream[start] in COMPRESSED_FLAGS else _MESSAGE_END, start, end)


def find_sound(framing: Framing, stream: bytes, start: int, stop: int) -> int | None:
    last_end = max(stream.rfind(end, start, stop + _LONGEST_BATCH) for end in (_LZO_END, _MESSAGE_END))
    headers = _HEADER.finditer(stream, start, min(stop + BATCH_HEADER_SIZE, last_end))
    starts = (header.start() for header in headers if header.start() < stop)
    return next((at for at in starts if is_sound(framing, stream, at)), None)


class Splitter:
    """Gives whole batches, and whatever lies between them as pieces of its own, so that no byte is lost."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._rest = b""

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Holds back a batch until it sees what follows, since a damaged size shows only then."""
        self._rest += data
        return self._split(is_final=False)

    def finish(self) -> Iterator[bytes]:
        return self._split(is_final=True)

    def _split(self, *, is_final: bool) -> Iterator[bytes]:
        stream = self._rest
        start = 0
        while start < len(stream) and (end := self._end_of_piece(stream, start, is_final)):
            yield stream[start:end]
            start = end
        self._rest = stream[start:]

    def _end_of_piece(self, stream: bytes, start: int, is_final: bool) -> int | None:
        end = self._end_of_batch(stream, start)
        if end and end <= len(stream):
            following = self._end_of_batch(stream, end)
            # Zeros pass for an empty batch, so one that follows is no evidence.
            is_followed = (
                following and end + BATCH_HEADER_SIZE < following < len(stream) and stream[following] in FLAGS
            )
            if (is_followed and _ends_well(stream, start, end)) or is_sound(self._framing, stream, start):
                return end
        if not is_final and len(stream) - start < 3 * _LONGEST_BATCH:
            return None
        stop = min(start + _LONGEST_BATCH, len(stream))
        return (
            self._end_of_datagram(stream, start, end)
            or find_sound(self._framing, stream, start + 1, stop)
            or stop
        )

    def _end_of_datagram(self, stream: bytes, start: int, stated_end: int | None) -> int | None:
        """For datagrams saved end to end, whose sizes count the header or are those before compression."""
        if stated_end is None:
            return None
        ends = [stated_end - BATCH_HEADER_SIZE]
        if stream[start] in COMPRESSED_FLAGS:
            marks = re.compile(_LZO_END).finditer(stream, start, start + _LONGEST_BATCH)
            ends += (mark.end() for mark in islice(marks, _ENDS_TRIED))
        pieces = (stream[start:end] for end in ends)
        return next((start + len(each) for each in pieces if self._framing.resized(each) is not each), None)

    def _end_of_batch(self, stream: bytes, start: int) -> int | None:
        try:
            size = self._framing.batch_size(stream, start)
        except DataError:
            return None
        return start + size if size else None
