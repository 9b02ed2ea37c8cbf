"""Files that may be gzipped. Their content tells, since names do not always end in `.gz`."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from nsebus.base.errors import DataError, Reason


def is_gzipped(start: bytes) -> bool:
    return start.startswith(b"\x1f\x8b")


@contextmanager
def inflating(file: io.BufferedReader) -> Iterator[io.BufferedIOBase]:
    """Gives the file's content to read. Raises DataError where that is cut off or damaged."""
    try:
        yield gzip.GzipFile(fileobj=file) if is_gzipped(file.peek(2)) else file
    except EOFError:
        raise DataError(Reason.TRUNCATED, "the gzip stream is cut off") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise DataError(Reason.DECOMPRESSION, f"the gzip stream is damaged ({error})") from None


def too_large(limit: int) -> DataError:
    return DataError(
        Reason.TOO_LARGE, f"the file holds more than {limit} bytes; raise decoder.max_file_bytes if it should"
    )


def gunzip(data: bytes, limit: int) -> bytes:
    """A whole file's content, in bounded memory. Raises DataError as `inflating` does, or past the limit."""
    content = io.BytesIO()
    with inflating(io.BufferedReader(io.BytesIO(data))) as stream:
        for piece in iter(lambda: stream.read(1 << 20), b""):
            if content.tell() + len(piece) > limit:
                raise too_large(limit)
            content.write(piece)
    return content.getvalue()
