"""Puts a file together from its chunks."""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nsebus.base.errors import DataError, Reason
from nsebus.bus.raw import CHUNK_BYTES, Chunk, Raw
from nsebus.codec.gzip_files import too_large
from nsebus.decoder.state import DayState, SourceState

Recall = Callable[[Sequence[int]], list[bytes]]
"""Gives the data of earlier raw records, by offset. State holds offsets, and never a file's content."""

SLICE_BYTES = 256 << 10
"""A transaction may end after each slice. Checkpoints count slices, so this is part of their format."""
_UNFINISHED_KEPT = 16
_RECENT_KEPT = 512  # a day of Stock Wise files


class AssembledFile(NamedTuple):
    name: str
    digest: str
    content: bytes
    offsets: list[int]


def assemble(state: SourceState, raw: Raw, chunk: Chunk, recall: Recall, limit: int) -> AssembledFile | None:
    """The file, if this chunk completes it."""
    if (chunk.total - 1) * CHUNK_BYTES > limit:
        if chunk.position == 0:
            raise too_large(limit)
        return None
    key = f"{raw.receipt.origin}|{raw.receipt.trade_date}|{chunk.name}|{chunk.digest}|{chunk.total}"
    places = state.unfinished.pop(key, {}) | {chunk.position: raw.offset}
    if len(places) < chunk.total:
        state.unfinished[key] = places
        if len(state.unfinished) > _UNFINISHED_KEPT:  # its sender died half-way
            del state.unfinished[next(iter(state.unfinished))]
        return None
    offsets = [places[position] for position in range(chunk.total)]
    content = raw.data if chunk.total == 1 else b"".join(recall(offsets))
    if hashlib.sha256(content).hexdigest() != chunk.digest:
        raise DataError(Reason.CHECKSUM, "the file's chunks do not match its digest; send it again")
    return AssembledFile(chunk.name, chunk.digest, content, offsets)


def is_repeat(day: DayState, file: AssembledFile) -> bool:
    """For a file with no number: whether its name and content were seen. Remembers them."""
    identity = f"{file.name.lower()}|{file.digest}".encode(errors="replace")
    fingerprint = hashlib.sha256(identity).hexdigest()[:16]
    if fingerprint in day.files:
        return True
    day.files.append(fingerprint)
    return False


def published_start(day: DayState, name: str, data: bytes) -> int:
    """How much of the data was published already, from a copy that was taken while it was being written."""
    length, crc = _published(day, name)
    return length if length <= len(data) and zlib.crc32(memoryview(data)[:length]) == crc else 0


def has_other_content(day: DayState, name: str, data: bytes) -> bool:
    """Whether a file of this name was published, and this one does not start as that did."""
    return bool(data) and _published(day, name)[0] > published_start(day, name, data)


def _published(day: DayState, name: str) -> tuple[int, int]:
    plain = name.lower().removesuffix(".gz")
    return max(day.recent_files.get(spelling, (0, 0)) for spelling in (plain, f"{plain}.gz"))


def remember_published(day: DayState, name: str, data: bytes | memoryview) -> None:
    day.recent_files[name.lower()] = len(data), zlib.crc32(data)
    if len(day.recent_files) > _RECENT_KEPT:
        del day.recent_files[next(iter(day.recent_files))]
