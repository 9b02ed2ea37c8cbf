"""One file of the spool. What its disk refuses waits in memory, and is read from there."""

import io
import os
import struct
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

import structlog

from nsebus.base.errors import SetupError

log = structlog.get_logger(__name__)

MARK = b"\xf5NSE"
"""Starts every entry, so that the next one can be found after damage."""
HEAD = struct.Struct("<4sII")
"""The mark, the body's length, and its CRC-32."""
_COUNT = struct.Struct("<I")
VERSION = 1
SUFFIX = ".spool"
_MAGIC = b"NSEBUSSP"
_HEADER = struct.Struct("<8sQQ")
"""The magic, the version, and the offset up to which Kafka has acknowledged."""
START = _HEADER.size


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


class Segment:
    def __init__(self, path: Path, written: int, acknowledged: int) -> None:
        self.path = path
        self.number = int(path.stem)
        self.acknowledged = acknowledged
        self.unwritten = bytearray()
        self._written = written
        self._descriptor: int | None = None

    @classmethod
    def new(cls, folder: Path, number: int) -> Self:
        segment = cls(folder / f"{number:012}{SUFFIX}", 0, START)
        segment.unwritten += _HEADER.pack(_MAGIC, VERSION, START)
        return segment

    @classmethod
    def found(cls, path: Path) -> Self:
        with path.open("rb") as file:
            magic, version, acknowledged = _HEADER.unpack(file.read(START).ljust(START, b"\0"))
        if magic == _MAGIC and version > VERSION:
            raise SetupError(f"{path} is in spool format {version}; upgrade nsebus to send it")
        size = path.stat().st_size
        return cls(path, size, min(size, max(START, acknowledged if magic == _MAGIC else 0)))

    @property
    def size(self) -> int:
        return self._written + len(self.unwritten)

    def append(self, entry: Entry) -> None:
        self.unwritten += entry.pack(self.size)

    def write(self) -> None:
        """Raises OSError if the disk refuses, having kept whatever it did not take."""
        while self.unwritten:
            taken = os.pwrite(self._open(), self.unwritten, self._written)
            self._written += taken
            del self.unwritten[:taken]

    def read(self, offset: int) -> tuple[Entry, int]:
        """The entry at `offset`, and where the next starts. Damage reads as an entry with no frames."""
        found = self._entry_at(offset)
        if found:
            return found
        rest = self._bytes(offset, self.size)
        skipped = 0
        while (skipped := rest.find(MARK, skipped + 1)) > 0 and not self._entry_at(offset + skipped):
            pass
        end = offset + skipped if skipped > 0 else self.size
        log.warning("skipped a torn or damaged part of the spool", file=str(self.path), bytes=end - offset)
        return Entry(b"", []), end

    def holds(self, offset: int) -> bool:
        """Whether a whole entry starts there."""
        return self._entry_at(offset) is not None

    def acknowledge(self, offset: int) -> None:
        self.acknowledged = offset
        if self._written >= START:
            with suppress(OSError):  # a note that is lost only makes repeats, which the decoder drops
                os.pwrite(self._open(), _HEADER.pack(_MAGIC, VERSION, offset), 0)

    def close(self) -> None:
        """It opens again when needed: a long outage makes more segments than a process may hold open."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def delete(self) -> None:
        self.close()
        with suppress(OSError):
            self.path.unlink()

    def _entry_at(self, offset: int) -> tuple[Entry, int] | None:
        start = offset + HEAD.size
        head = self._bytes(offset, start)
        if len(head) < HEAD.size:
            return None
        end = start + HEAD.unpack(head)[1]
        entry = unpack_entry(head, self._bytes(start, end), offset) if end <= self.size else None
        return (entry, end) if entry else None

    def _bytes(self, start: int, stop: int) -> bytes:
        written = self._written
        on_disk = b""
        if start < written:
            with suppress(FileNotFoundError):  # someone made room by deleting it
                on_disk = os.pread(self._open(), min(stop, written) - start, start)
        if stop <= written:
            return on_disk
        return on_disk + self.unwritten[max(0, start - written) : stop - written]

    def _open(self) -> int:
        if self._descriptor is None:
            self._descriptor = os.open(self.path, os.O_RDWR | (0 if self._written else os.O_CREAT), 0o600)
        return self._descriptor
