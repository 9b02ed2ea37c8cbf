"""Avro in Confluent's framing: a zero, a four-byte schema id, then the record."""

import io
from collections.abc import Mapping
from typing import Any, cast

import fastavro

from nsebus.base.errors import DataError, Reason
from nsebus.codec.schema import Schema

FRAME_SIZE = 5


def frame(schema_id: int) -> bytes:
    return b"\0" + schema_id.to_bytes(4)


def schema_id_of(value: bytes) -> int:
    if len(value) < FRAME_SIZE or value[0]:
        raise DataError(Reason.BAD_FRAME, "a record is not Avro in Confluent's framing")
    return int.from_bytes(value[1:FRAME_SIZE])


class AvroCodec:
    """One schema's records, through fastavro."""

    def __init__(self, schema: Schema, schema_id: int) -> None:
        self._parsed = fastavro.parse_schema(schema)
        self._frame = frame(schema_id)

    def write(self, record: Mapping[str, Any]) -> bytes:
        out = io.BytesIO()
        out.write(self._frame)
        fastavro.schemaless_writer(out, self._parsed, record)
        return out.getvalue()

    def read(self, value: bytes) -> dict[str, Any]:
        return cast(dict[str, Any], fastavro.schemaless_reader(io.BytesIO(value[FRAME_SIZE:]), self._parsed))
