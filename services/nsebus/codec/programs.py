"""Turns a layout into the table that the compiled transcoder runs."""

import io
from collections.abc import Iterator
from functools import cache
from typing import Any

import fastavro

from nsebus.avro.framing import frame
from nsebus.codec._transcoder import Program, Transcoder
from nsebus.feeds.layout import Kind, Layout, Naming, Nest, Origin, Slot

__all__ = ["Program", "Transcoder", "compile_layout"]

Step = tuple[str, int, bool, int, bytes]

# The other cells of a name follow this one.
_FIRST_NAME_CELL = {
    Naming.CONTRACT: "instrument_type",
    Naming.SPREAD: "leg1.instrument_type",
    Naming.SECURITY: "symbol",
    Naming.INDEX: "symbol",
}


def compile_layout(layout: Layout, topic: str, schema_id: int, fewest_cells: int = 0) -> Program:
    cells = layout.cells
    named_by_token = "symbol" in cells and cells["symbol"].origin is Origin.GIVEN
    has_text_stamp = "ts_event" in cells and cells["ts_event"].kind is Kind.SECONDS
    return Program(
        topic,
        frame(schema_id),
        layout.widths,
        layout.gaps,
        _table(layout),
        layout.naming.name,
        name_cell=layout.cell(_FIRST_NAME_CELL[layout.naming]) if layout.naming is not Naming.NONE else 0,
        token_cell=layout.cell("token") if named_by_token else -1,
        stamp_cell=layout.cell("ts_event") if has_text_stamp else -1,
        fewest_cells=fewest_cells,
    )


@cache
def _table(layout: Layout) -> list[Step]:
    return list(_steps(layout))


def _steps(layout: Layout) -> Iterator[Step]:
    for slot in layout.slots:
        if not isinstance(slot, Nest):
            yield _step(slot)
            continue
        if slot.group.repeat:
            yield _literal("long", slot.group.repeat)
        yield from (_step(inner) for row in slot.rows for inner in row)
        if slot.group.repeat:
            yield _literal("long", 0)


def _step(slot: Slot) -> Step:
    field = slot.field
    if field.origin is Origin.CONSTANT:
        if field.constant is None:
            return _literal(["null", "long"], None)
        avro_type = "boolean" if field.kind is Kind.FLAG else "string"
        return _literal(["null", avro_type] if field.nullable else avro_type, field.constant)
    argument = field.null_when[1] if field.null_when else field.letters.encode()
    return field.kind.name, slot.cell, field.nullable, -1 if slot.guard is None else slot.guard, argument


def _literal(avro_type: Any, value: object) -> Step:
    out = io.BytesIO()
    fastavro.schemaless_writer(out, avro_type, value)
    return "LITERAL", -1, False, -1, out.getvalue()
