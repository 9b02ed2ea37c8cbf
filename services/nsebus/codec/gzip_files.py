"""Inflates a file that may be gzipped, in bounded memory."""

import gzip
import io
import zlib

from nsebus.base.errors import DataError, Reason

GZIP_MAGIC = b"\x1f\x8b"


def too_large(limit: int) -> DataError:
    return DataError(
        Reason.TOO_LARGE, f"the file holds more than {limit} bytes; raise decoder.max_file_bytes if it should"
    )


def gunzip(data: bytes, limit: int) -> bytes:
    """Goes by the content, since names do not always end in `.gz`."""
    if not data.startswith(GZIP_MAGIC):
        if len(data) > limit:
            raise too_large(limit)
        return data
    inflated = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while piece := stream.read(1 << 20):
                if inflated.tell() + len(piece) > limit:
                    raise too_large(limit)
                inflated.write(piece)
    except EOFError:
        raise DataError(Reason.TRUNCATED, "the gzip stream is cut off") from None
    except (OSError, zlib.error) as error:
        raise DataError(Reason.DECOMPRESSION, f"the gzip stream is damaged ({error})") from None
    return inflated.getvalue()
