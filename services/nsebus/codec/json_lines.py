"""Records as JSON: exact decimals as strings, ISO times, bytes in base64, and null for NaN or infinity."""

import base64
from collections.abc import Mapping
from typing import Any

import pydantic_core


def encode(value: object) -> bytes:
    """For a value with no bytes in it. A time keeps its zone, which in every record is IST."""
    return pydantic_core.to_json(value, inf_nan_mode="null", ensure_ascii=True)


def to_json(record: Mapping[str, Any] | list[Any]) -> str:
    if isinstance(record, Mapping) and bytes in map(type, record.values()):
        record = {name: to_text(each) if isinstance(each, bytes) else each for name, each in record.items()}
    return encode(record).decode()


def to_text(value: Any) -> str:
    """The spelling of a value that JSON has no type for."""
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()  # pydantic's alphabet is the one for URLs
    return str(pydantic_core.to_jsonable_python(value))
