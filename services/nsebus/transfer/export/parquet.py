"""Native rows as Parquet, with true decimals, dates and timestamps."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from nsebus.bus.reader.decoding import Row
from nsebus.codec.schema import Schema

_BATCH_ROWS = 4096
_BATCHES_A_GROUP = 8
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


def write_rows(path: Path, schema: Schema, rows: Iterable[Row]) -> None:
    scaled, unscaled = (pa.schema(_fields(schema, {}, scaled=scaled)) for scaled in (True, False))
    batches = _batches(iter(rows), scaled, unscaled)
    with path.open("wb") as file, pq.ParquetWriter(file, scaled, compression="zstd") as writer:
        while group := list(islice(batches, _BATCHES_A_GROUP)):
            writer.write_table(pa.Table.from_batches(group))
            group.clear()


def _batches(rows: Iterator[Row], scaled: Any, unscaled: Any) -> Iterator[Any]:
    while columns := list(zip(*islice(rows, _BATCH_ROWS), strict=True)):
        arrays = map(_array, columns, unscaled.types, scaled.types)
        yield pa.RecordBatch.from_arrays(list(arrays), schema=scaled)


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
