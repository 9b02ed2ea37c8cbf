"""State at rest: JSON under zlib."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any


def pack(data: Any) -> bytes:
    # The client-only package imports this module for its topics, and has no compiled encoder.
    from nsebus.derived._json import dump

    compressor, packed = zlib.compressobj(1), list[bytes]()
    dump(data, lambda chunk: packed.append(compressor.compress(chunk)))
    return b"".join([*packed, compressor.flush()])


def unpack(packed: bytes) -> Any:
    return json.loads(zlib.decompress(packed))


def pack_text(data: Any) -> str:
    """For what is seldom needed, inside a larger state."""
    return b64encode(pack(data)).decode()


def unpack_text(packed: str) -> Any:
    return unpack(b64decode(packed))
