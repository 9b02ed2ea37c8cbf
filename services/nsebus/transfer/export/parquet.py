"""Native rows as Parquet."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from nsebus.avro.schema import Schema
from nsebus.base.batching import batched
from nsebus.reader.arrow import TableMaker
from nsebus.reader.decoding import Row

_BATCH_ROWS = 4096
_BATCHES_A_GROUP = 8


def write_rows(path: Path, schema: Schema, rows: Iterable[Row]) -> None:
    make_table = TableMaker(schema)
    batches = map(make_table, batched(rows, _BATCH_ROWS))
    with path.open("wb") as file, pq.ParquetWriter(file, make_table.schema, compression="zstd") as writer:
        while group := list(islice(batches, _BATCHES_A_GROUP)):
            writer.write_table(pa.concat_tables(group))
            group.clear()
