"""Native rows as Arrow's columns, with true decimals, dates and timestamps, and back."""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import pyarrow as pa

from nsebus.avro.schema import Schema
from nsebus.reader.decoding import Row

ArrowTable = Any
"""A `pyarrow.Table`."""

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
        columns = list(zip(*rows, strict=True))
        if not columns:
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


def native_rows(table: ArrowTable, row_class: Any, names: Sequence[str] | None = None) -> list[Any]:
    """`names` are the columns of the class's fields, if not their own. One that the table lacks is None."""
    held = set(table.column_names)
    blank = [None] * len(table)
    columns = [native(table[name]) if name in held else blank for name in names or row_class._fields]
    return list(map(row_class._make, zip(*columns, strict=True)))


def native_records(table: ArrowTable) -> list[dict[str, Any]]:
    columns = map(native, table.columns)
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def native(column: Any) -> list[Any]:
    """A decimal in its smallest unit, a date in days and a time in microseconds."""
    array = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    unscaled = array.view(_as_stored(array.type, lambda decimal: pa.decimal128(decimal.precision, 0)))
    try:
        return list(unscaled.cast(_as_stored(array.type, lambda _: pa.int64())).to_pylist())
    except pa.ArrowInvalid:  # a huge amount
        return [_whole(each) for each in unscaled.to_pylist()]


def _whole(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _whole(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_whole, value))
    return int(value) if isinstance(value, Decimal) else value


def _as_stored(kind: Any, decimal: Callable[[Any], Any]) -> Any:
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(_as_stored(field.type, decimal)) for field in kind])
    if pa.types.is_list(kind):
        return pa.list_(_as_stored(kind.value_type, decimal))
    if pa.types.is_decimal(kind):
        return decimal(kind)
    if pa.types.is_timestamp(kind):
        return pa.int64()
    return pa.int32() if pa.types.is_date(kind) else kind
