"""Writes one day's file."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from nsebus.bus.archive.columns import Columns
from nsebus.bus.archive.formats import Footer
from nsebus.bus.archive.store import FOOTER_KEY

_GROUP_ROWS = range(4096, 65_536)
_GROUPS = 1000
"""Small row groups make one instrument quick to read, but every reader must parse the list of them."""


def write_day(path: Path, columns: Columns, tables: Iterable[Any], footer: Footer, about_rows: int) -> int:
    """Gives the number of rows. With none, it makes no file."""
    size = min(max(about_rows // _GROUPS, _GROUP_ROWS.start), _GROUP_ROWS.stop)
    groups, rows = _groups((table.drop_columns("trade_date") for table in tables), size), 0
    if (first := next(groups, None)) is None:
        return 0
    searched = [name for name in dict.fromkeys((*columns.order, "symbol")) if name in first.column_names]
    with (
        path.open("wb") as file,
        pq.ParquetWriter(
            file,
            first.schema,
            compression="zstd",
            store_decimal_as_integer=True,
            use_dictionary=[each.name for each in first.schema if pa.types.is_string(each.type)],
            write_statistics=searched,
            write_page_checksum=True,
        ) as writer,
    ):
        for group in chain([first], groups):
            writer.write_table(group)
            rows += len(group)
        writer.add_key_value_metadata({FOOTER_KEY: footer.pack()})
    return rows


def _groups(tables: Iterable[Any], size: int) -> Iterator[Any]:
    held = None
    for table in tables:
        held = table if held is None else pa.concat_tables([held, table])
        while len(held) >= size:
            yield held[:size]
            held = held[size:]
    if held is not None and len(held):
        yield held
