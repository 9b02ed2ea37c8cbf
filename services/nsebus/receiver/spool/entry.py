"""An entry of the spool: the frames of one read, under one receipt."""

import io
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

MARK = b"\xf5NSE"
"""Starts every entry, so that the next one can be found after damage."""
HEAD = struct.Struct("<4sII")
"""The mark, the body's length, and its CRC-32."""
_COUNT = struct.Struct("<I")


class Entry(NamedTuple):
    receipt: bytes
    frames: Sequence[bytes]

    def pack(self, offset: int) -> bytes:
        """The checksum starts from `offset`, so an entry quoted inside a frame is never taken for one."""
        parts = (self.receipt, *self.frames)
        body = b"".join((struct.pack(f"<{len(parts) + 1}I", len(parts), *map(len, parts)), *parts))
        return HEAD.pack(MARK, len(body), zlib.crc32(body, offset)) + body


def unpack_entry(head: bytes, body: bytes, offset: int) -> Entry | None:
    """None unless these are the very bytes that were packed for `offset`."""
    if not body or head != HEAD.pack(MARK, len(body), zlib.crc32(body, offset)):
        return None
    read = io.BytesIO(body).read
    try:
        (count,) = _COUNT.unpack(read(_COUNT.size))
        receipt, *frames = map(read, struct.unpack(f"<{count}I", read(_COUNT.size * count)))
    except (struct.error, ValueError):  # damage that the checksum happened to miss
        return None
    return Entry(receipt, frames)
