"""Native rows as Parquet."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from nsebus.bus.reader.arrow import TableMaker
from nsebus.bus.reader.decoding import Row
from nsebus.codec.schema import Schema

_BATCH_ROWS = 4096
_BATCHES_A_GROUP = 8


def write_rows(path: Path, schema: Schema, rows: Iterable[Row]) -> None:
    make_table, rows = TableMaker(schema), iter(rows)
    batches = map(make_table, iter(lambda: list(islice(rows, _BATCH_ROWS)), []))
    with path.open("wb") as file, pq.ParquetWriter(file, make_table.schema, compression="zstd") as writer:
        while group := list(islice(batches, _BATCHES_A_GROUP)):
            writer.write_table(pa.concat_tables(group))
            group.clear()
