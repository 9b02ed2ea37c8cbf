"""Framed Avro records as compact rows. Property tests hold them equal to what `RowReader` gives."""

from collections.abc import Callable, Sequence
from typing import Any

from nsebus.codec._compact import CompactReader, CompactRow, Kind, Shape
from nsebus.codec.numbers import PLACES
from nsebus.codec.rows import RowReader
from nsebus.codec.schema import Schema

_KINDS = {"int": Kind.NUMBER, "long": Kind.NUMBER, "boolean": Kind.BOOLEAN, "string": Kind.TEXT}


def compact_reader(schema: Schema, names: Sequence[str], shape: Shape) -> Callable[[bytes], CompactRow]:
    """Like `RowReader.read`. `names` has the schema's name for each field of the shape."""
    plain, fields = RowReader(schema, names).read, []
    for field in schema["fields"]:
        avro_type = field["type"]
        is_nullable = isinstance(avro_type, list) and len(avro_type) == 2 and avro_type[0] == "null"
        kind = _kind_of(avro_type[1] if is_nullable else avro_type)
        if kind is None:
            return CompactReader(shape, (), plain).read
        fields.append((kind, names.index(field["name"]) if field["name"] in names else -1, is_nullable))
    return CompactReader(shape, fields, plain).read


def _kind_of(avro_type: Any) -> Kind | None:
    if isinstance(avro_type, dict):
        if (avro_type["type"], avro_type.get("logicalType")) == ("bytes", "decimal"):
            return Kind.UNITS if avro_type.get("scale") == PLACES else None
        avro_type = avro_type["type"]
    return _KINDS.get(avro_type) if isinstance(avro_type, str) else None
