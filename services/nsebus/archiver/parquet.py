"""Writes one day's file."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nsebus.reader.archive_format import FOOTER_KEY, Digest, FileRecord, Footer
from nsebus.reader.arrow import ArrowTable
from nsebus.reader.columns import Columns

_GROUP_ROWS = range(4096, 65_536)
_GROUP_BYTES = 32 << 20
_GROUPS = 1000
"""Small row groups make one instrument quick to read, but every reader must parse the list of them."""


def write_day(
    path: Path,
    columns: Columns,
    tables: Iterable[ArrowTable],
    record: FileRecord,
    footer: Footer,
    about_rows: int,
) -> FileRecord:
    """Gives the record, with what is known only once the file is written. With no rows it makes no file."""
    groups = _groups(tables, min(max(about_rows // _GROUPS, _GROUP_ROWS.start), _GROUP_ROWS.stop))
    first = next(groups, None)
    if first is None:
        return record
    searched = [name for name in dict.fromkeys((*columns.order, "symbol")) if name in first.column_names]
    received = next((name for name in ("ts_recv", "known_at") if name in first.column_names), None)
    rows = 0
    times = []
    with pq.ParquetWriter(
        path,
        first.schema,
        compression="zstd",
        store_decimal_as_integer=True,
        use_dictionary=[each.name for each in first.schema if pa.types.is_string(each.type)],
        write_statistics=searched,
        write_page_checksum=True,
    ) as writer:
        for group in chain([first], groups):
            writer.write_table(group)
            rows += len(group)
            if received:
                times += [each.value for each in pc.min_max(group[received]).values() if each.is_valid]
        writer.add_key_value_metadata({FOOTER_KEY: footer.pack()})
    with path.open("rb") as file:
        digest = Digest.of(file, path.stat().st_size)
    span = (min(times), max(times)) if times else None
    return record.model_copy(update={"rows": rows, "digest": digest, "received": span})


def _groups(tables: Iterable[ArrowTable], size: int) -> Iterator[ArrowTable]:
    held = None
    for table in tables:
        held = table if held is None else pa.concat_tables([held, table])
        while len(held) >= size or (len(held) and held.nbytes > _GROUP_BYTES):
            yield held[:size]
            held = held[size:]
    if held is not None and len(held):
        yield held
