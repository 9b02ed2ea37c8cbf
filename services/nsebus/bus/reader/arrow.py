"""Native rows as Arrow's columns, with true decimals, dates and timestamps."""

from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow as pa

from nsebus.bus.reader.decoding import Row
from nsebus.codec.schema import Schema

_TYPES = {
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "double": pa.float64(),
    "string": pa.string(),
    "bytes": pa.binary(),
    "date": pa.date32(),
    "timestamp-micros": pa.timestamp("us", "Asia/Kolkata"),
}


class TableMaker:
    """Makes tables of one Avro schema's rows."""

    def __init__(self, schema: Schema) -> None:
        self.schema, self._unscaled = (pa.schema(_fields(schema, {}, scaled=each)) for each in (True, False))

    def __call__(self, rows: Iterable[Row]) -> Any:
        if not (columns := list(zip(*rows, strict=True))):
            return self.schema.empty_table()
        arrays = map(_array, columns, self._unscaled.types, self.schema.types)
        return pa.Table.from_arrays(list(arrays), schema=self.schema)


def _array(values: Sequence[Any], unscaled: Any, scaled: Any) -> Any:
    """A decimal is built as a whole number and then viewed with its scale, so no float is ever involved."""
    if pa.types.is_decimal(scaled):
        try:  # many times faster, and all but a huge amount fits
            return pa.array(values, pa.int64()).cast(pa.decimal128(38, 0)).view(scaled)
        except OverflowError:
            pass
    return pa.array(values, unscaled).view(scaled)


def _fields(schema: Schema, defined: dict[str, Any], *, scaled: bool) -> list[Any]:
    def arrow_type(avro_type: Any) -> Any:
        if isinstance(avro_type, str):
            return defined[avro_type] if avro_type in defined else _TYPES[avro_type]
        if isinstance(avro_type, list):
            return arrow_type(avro_type[-1])
        if avro_type["type"] == "array":
            return pa.list_(arrow_type(avro_type["items"]))
        if avro_type["type"] == "record":
            return defined.setdefault(
                avro_type["name"], pa.struct(_fields(avro_type, defined, scaled=scaled))
            )
        if avro_type["logicalType"] == "decimal":
            return pa.decimal128(avro_type["precision"], avro_type["scale"] if scaled else 0)
        return _TYPES[avro_type["logicalType"]]

    return [pa.field(each["name"], arrow_type(each["type"])) for each in schema["fields"]]
