"""What a file's own bytes say about whether its writer has finished. No I/O."""

import gzip
import io
import zlib
from enum import Enum, auto

from nsebus.codec.gzip_files import GZIP_MAGIC
from nsebus.feeds import snapshot
from nsebus.feeds.files import BHAVCOPY, CSV

_LINE_ENDS = (b"\n", b"\r", b"\x1a", b"\n\0", b"\r\0", b"\n\0\0\0")  # the last three in UTF-16 and UTF-32


class Completeness(Enum):
    """How sure it is that a file is complete."""

    CERTAIN = auto()
    """A gzip stream that reaches its checksum."""
    LIKELY = auto()
    """It ends where a record ends, as a writer's pause may too."""
    EMPTY = auto()
    CUT = auto()


def of_feed_file(content: bytes, *, kind: str, limit: int) -> Completeness:
    if not content:
        return Completeness.EMPTY
    if content.startswith(GZIP_MAGIC):
        return Completeness.CERTAIN if _gzip_ends(content, limit) else Completeness.CUT
    ends_well = content.endswith(_LINE_ENDS) if kind in (CSV, BHAVCOPY) else _records_end(content)
    return Completeness.LIKELY if ends_well else Completeness.CUT


def of_attachment(content: bytes) -> Completeness:
    if not content:
        return Completeness.EMPTY
    is_cut = content.startswith(b"%PDF-") and b"%%EOF" not in content[-1024:]
    return Completeness.CUT if is_cut else Completeness.LIKELY


def _gzip_ends(content: bytes, limit: int) -> bool:
    """One that inflates past the limit counts as ended: the decoder refuses it, and no wait would help."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while limit >= 0 and (piece := stream.read(1 << 20)):
                limit -= len(piece)
    except (EOFError, OSError, zlib.error):
        return False
    return True


def _records_end(content: bytes) -> bool:
    start, header = 0, snapshot.HEADER
    while start + header.size <= len(content):
        length = header.unpack_from(content, start)[2]
        if length < header.size:
            return False
        start += length
    return start == len(content)
