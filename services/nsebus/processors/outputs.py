"""Derived records as bytes, each with its version."""

import json
from collections.abc import Callable, Iterable
from typing import Any

from nsebus.base.errors import DataError, Reason
from nsebus.codec.avro import FRAME_SIZE, schema_id_of
from nsebus.codec.rows import RowReader, RowWriter, field_names
from nsebus.derived.derivation import Record, Table
from nsebus.processors.inputs import SchemaById

Encoded = tuple[str, str, bytes | None]
"""A topic without its prefix, a key, and the value. None is a tombstone."""

_HEADER = ("source", "trade_date", "version")


class OutputTopic:
    """Writes one table's records, and reads them back for a rebuild to compare."""

    def __init__(self, table: Table, id_of: Callable[[str], int], schema_by_id: SchemaById) -> None:
        self._schema_by_id = schema_by_id
        self._fields = field_names(table.schema) if table.schema else ()
        self.encode: Callable[[Any], bytes] = lambda record: json.dumps(record).encode()
        if table.schema:
            self.encode = RowWriter(table.schema, id_of(table.name)).write
        self._header_readers: dict[bytes, Callable[[bytes], Any]] = {}

    def write(self, record: Record, version: int) -> bytes:
        return self.encode((*record, version) if isinstance(record, tuple) else record | {"version": version})

    def header(self, value: bytes) -> Any:
        """Its source, trade date and version. Raises DataError for a record that no processor wrote."""
        if not self._fields:
            return _from_json(value, _HEADER)
        frame = value[:FRAME_SIZE]
        if frame not in self._header_readers:
            self._header_readers[frame] = RowReader(self._schema_by_id(schema_id_of(frame)), _HEADER).read
        return self._header_readers[frame](value)

    def read(self, value: bytes) -> Record:
        """What `write` was given."""
        if not self._fields:
            return dict(json.loads(value))
        return RowReader(self._schema_by_id(schema_id_of(value)), self._fields[:-1]).read(value)


def _from_json(value: bytes, names: Iterable[str]) -> list[Any]:
    try:
        record = json.loads(value)
        return [record[name] for name in names]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DataError(Reason.BAD_FRAME, "it is not the JSON that a processor writes") from None
