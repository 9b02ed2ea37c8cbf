"""Avro in Confluent's framing: a zero, a four-byte schema id, then the record."""

import io
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import Any, cast

import fastavro

from nsebus.avro.schema import Schema
from nsebus.base.clock import IST, to_days, to_micros
from nsebus.base.errors import DataError, Reason
from nsebus.base.numbers import PLACES, to_units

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
        """Raises DataError unless the bytes are one whole record."""
        schema_id_of(value)
        stream = io.BytesIO(value[FRAME_SIZE:])
        try:
            record = fastavro.schemaless_reader(stream, self._parsed)
        except Exception as error:  # it raises many kinds on damaged bytes
            raise _damaged(f"cannot be read ({type(error).__name__})") from None
        if stream.read():
            raise _damaged("goes on past its last field")
        return cast(dict[str, Any], record)


def _damaged(how: str) -> DataError:
    return DataError(
        Reason.BAD_FIELD, f"an Avro record {how}; it was not written with the schema that it names"
    )


class PlainReader:
    """What `RowReader` gives, made from what fastavro gives."""

    def __init__(
        self,
        schema: Schema,
        names: Sequence[str],
        native: bool,
        row_class: type | None = None,
        classes: Mapping[str, Any] | None = None,
    ) -> None:
        self._codec = AvroCodec(schema, 0)
        self._names = names
        self._native = native
        self._row_class = row_class
        self._classes = classes or {}
        self._types = _field_types(schema)
        self._named: dict[str, Any] = {}
        fastavro.parse_schema(schema, self._named)

    def read(self, value: bytes) -> Any:
        return self._row(self._codec.read(value), self._types, self._names, self._row_class)

    def _row(
        self, record: Mapping[str, Any], types: Mapping[str, Any], names: Sequence[str], make: Any
    ) -> Any:
        values = [self._value(record.get(name), types.get(name)) for name in names]
        if make is dict:
            return dict(zip(names, values, strict=True))
        return tuple.__new__(make or tuple, values)

    def _value(self, value: Any, avro_type: Any) -> Any:
        match value:
            case datetime():
                return to_micros(value) if self._native else value.astimezone(IST)
            case date() if self._native:
                return to_days(value)
            case Decimal() if self._native and value.as_tuple().exponent == -PLACES:
                return to_units(value)
            case list():
                items = self._branch(avro_type, "array")["items"]
                return [self._value(item, items) for item in value]
            case dict():
                return self._nested(value, self._branch(avro_type, "record", "map"))
        return value

    def _nested(self, value: Mapping[str, Any], schema: Schema) -> Any:
        if schema["type"] == "map":
            return {key: self._value(inner, schema["values"]) for key, inner in value.items()}
        make = self._classes.get(schema["name"].rpartition(".")[2], dict)
        return self._row(value, _field_types(schema), getattr(make, "_fields", list(value)), make)

    def _branch(self, avro_type: Any, *kinds: str) -> Schema:
        """The type itself, or its first branch of these kinds, with a name replaced by its definition."""
        defined = {name.rpartition(".")[2]: schema for name, schema in self._named.items()}
        branches = avro_type if isinstance(avro_type, list) else [avro_type]
        types = (defined.get(each.rpartition(".")[2]) if isinstance(each, str) else each for each in branches)
        found: Schema = next(each for each in types if each and each["type"] in kinds)
        return found


def _field_types(schema: Schema) -> dict[str, Any]:
    return {field["name"]: field["type"] for field in schema["fields"]}
