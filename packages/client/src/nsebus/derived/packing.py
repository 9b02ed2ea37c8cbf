"""State at rest: JSON under zlib."""

import json
import zlib
from base64 import b64decode, b64encode
from typing import Any

from pydantic_core import to_json


def pack(data: Any) -> bytes:
    return zlib.compress(to_json(data, fallback=tuple), 1)  # a compact row is written as its tuple


def unpack(packed: bytes) -> Any:
    return json.loads(zlib.decompress(packed))


def pack_text(data: Any) -> str:
    """For what is seldom needed, inside a larger state."""
    return b64encode(pack(data)).decode()


def unpack_text(packed: str) -> Any:
    return unpack(b64decode(packed))
