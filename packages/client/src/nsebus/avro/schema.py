"""Avro schemas: the types that nsebus uses, and the schema that a layout implies."""

from collections.abc import Iterable
from typing import Any

from nsebus.base.numbers import AMOUNT_DIGITS, PLACES, PRICE_DIGITS
from nsebus.feeds.layout import Field, Kind, Layout, Naming, Nest

Schema = dict[str, Any]
AvroType = str | Schema

PRICE: Schema = {"type": "bytes", "logicalType": "decimal", "precision": PRICE_DIGITS, "scale": PLACES}
AMOUNT: Schema = PRICE | {"precision": AMOUNT_DIGITS}
DATE: Schema = {"type": "int", "logicalType": "date"}
TIME: Schema = {"type": "long", "logicalType": "timestamp-micros"}

_TYPES: list[tuple[AvroType, set[Kind]]] = [
    ("string", {Kind.TEXT, Kind.CODE, Kind.PAN, Kind.BBMM}),
    ("boolean", {Kind.FLAG}),
    ("long", {Kind.COUNT, Kind.SESSION, Kind.INT, Kind.UNSIGNED, Kind.WHOLE_FLOAT}),
    ("double", {Kind.FLOAT}),
    (PRICE, {Kind.PRICE, Kind.BAND_LOW, Kind.BAND_HIGH, Kind.HUNDREDTHS, Kind.TEN_THOUSANDTHS}),
    (AMOUNT, {Kind.AMOUNT}),
    (DATE, {Kind.DATE, Kind.BINARY_DATE}),
    (TIME, {Kind.DATETIME, Kind.TIME_IF_GIVEN, Kind.SECONDS, Kind.BINARY_SECONDS}),
]


def column(name: str, avro_type: AvroType, doc: str, *, nullable: bool = False) -> Schema:
    if nullable:
        return {"name": name, "type": ["null", avro_type], "default": None, "doc": doc}
    return {"name": name, "type": avro_type, "doc": doc}


def array(items: AvroType) -> Schema:
    return {"type": "array", "items": items}


def nested(type_name: str, columns: Iterable[Schema]) -> Schema:
    return {"type": "record", "name": type_name, "fields": list(columns)}


def record(name: str, doc: str, columns: Iterable[Schema]) -> Schema:
    """`fo.open-interest` becomes the record `nsebus.fo.OpenInterest`."""
    *family, last = name.split(".")
    return {
        "type": "record",
        "name": last.title().replace("-", ""),
        "namespace": ".".join(("nsebus", *family)),
        "doc": doc,
        "fields": list(columns),
    }


SOURCE = column("source", "string", "The source's name in the settings")
TRADE_DATE = column("trade_date", DATE, "The trading day, in IST")
TS_RECV = column("ts_recv", TIME, "When the receiver got it")
RAW_OFFSET = column("raw_offset", "long", "Offset of the raw record that it came in")
INSTRUMENT = column("instrument", "string", "The name traders use, such as RELIANCE-EQ or NIFTY26DEC24FUT")

# The compiled transcoder writes these in this order.
ENVELOPE = (
    SOURCE,
    TRADE_DATE,
    column("sequence", "long", "NSE's number in its stream, or a snapshot's file number", nullable=True),
    TS_RECV,
    RAW_OFFSET,
    column("late", "boolean", "Whether it filled a gap, and so came after later messages"),
    column("gaps", "long", "Gaps that its stream has had so far that day"),
)


def layout_schema(layout: Layout) -> Schema:
    columns = [*ENVELOPE] if layout.naming is Naming.NONE else [*ENVELOPE, INSTRUMENT]
    defined: set[str] = set()
    for slot in layout.slots:
        if not isinstance(slot, Nest):
            columns.append(_field_column(slot.field))
            continue
        group = slot.group
        # Avro defines a named type once, and refers to it by name after that.
        definition = nested(group.type_name, map(_field_column, group.fields))
        item: AvroType = group.type_name if group.type_name in defined else definition
        defined.add(group.type_name)
        columns.append(column(group.name, array(item) if group.repeat else item, group.doc))
    return record(layout.topic, layout.doc, columns)


def _field_column(field: Field) -> Schema:
    avro_type = next(avro_type for avro_type, kinds in _TYPES if field.kind in kinds)
    return column(field.name, avro_type, field.doc, nullable=field.nullable)
