"""The plain path: a message's cells to a record."""

import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

from nsebus.base.errors import DataError, Reason
from nsebus.codec.cells import Reading, read_cell, text_of
from nsebus.feeds.layout import DATE_KINDS, Layout, Nest, Origin, Slot

Record = dict[str, Any]


@cache
def _cutter(layout: Layout) -> struct.Struct:
    return struct.Struct(
        "".join(f"{gap}x{width}s" for gap, width in zip(layout.gaps, layout.widths, strict=False))
    )


def cut(layout: Layout, data: bytes) -> tuple[bytes, ...]:
    """The cells at the start of `data`, which must be at least as long as the layout."""
    return _cutter(layout).unpack_from(data)


def read_record(layout: Layout, cells: Sequence[bytes], reading: Reading) -> Record:
    record: Record = {}
    for slot in layout.slots:
        name = slot[0].name
        if isinstance(slot, Nest):
            rows = [{s.field.name: _read_slot(s, cells, reading) for s in row} for row in slot.rows]
            record[name] = rows if slot.group.repeat else rows[0]
        else:
            record[name] = _read_slot(slot, cells, reading)
    return record


def _read_slot(slot: Slot, cells: Sequence[bytes], reading: Reading) -> Any:
    field = slot.field
    if field.origin is Origin.CONSTANT:
        return field.constant
    if slot.guard is not None and field.null_when and _matches(cells[slot.guard], field.null_when[1]):
        return None
    try:
        return read_cell(field, cells[slot.cell], reading)
    except ValueError as error:
        remedy = "; a new format goes in the source's date_formats" if field.kind in DATE_KINDS else ""
        text = text_of(cells[slot.cell])[:60]
        raise DataError(Reason.BAD_FIELD, f"{field.name} {text!r} {error}{remedy}") from None


def _matches(cell: bytes, start: bytes) -> bool:
    return not any(cell) if start == b"\0" else cell.startswith(start)
