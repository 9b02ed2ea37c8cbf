"""State at rest: JSON under zlib."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any


def pack(data: Any) -> bytes:
    return zlib.compress(json.dumps(data, separators=(",", ":"), check_circular=False).encode(), 1)


def unpack(packed: bytes) -> Any:
    return json.loads(zlib.decompress(packed))


def pack_text(data: Any) -> str:
    """For what is seldom needed, inside a larger state."""
    return b64encode(pack(data)).decode()


def unpack_text(packed: str) -> Any:
    return unpack(b64decode(packed))
