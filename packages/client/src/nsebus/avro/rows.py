"""Framed Avro records as tuples, through compiled code, or through fastavro where there is no compiler.

Native values are the integers on the wire: a decimal in ten-thousandths, a time in microseconds and a date
in days. Otherwise they are `Decimal`, `datetime` in IST and `date`. An array is a list, and a nested record
a dict. Property tests hold the results equal to fastavro's.
"""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from nsebus.avro.framing import FRAME_SIZE, PlainReader, frame
from nsebus.avro.schema import Schema
from nsebus.base.errors import SetupError
from nsebus.base.numbers import PLACES

IS_COMPILED = find_spec("nsebus.avro._rows") is not None
if IS_COMPILED:
    from nsebus.avro import _rows

Read = Callable[[bytes], Any]

_PRIMITIVES = {
    name: name.upper() for name in ("boolean", "int", "long", "float", "double", "string", "bytes")
}
_PRIMITIVES["null"] = "NOTHING"
_CALENDAR = {("int", "date"): "DATE", ("long", "timestamp-micros"): "TIME"}


def field_names(schema: Schema) -> tuple[str, ...]:
    return tuple(field["name"] for field in schema["fields"])


class RowReader:
    """`read(value)` gives the named fields in that order, with None for any that the schema lacks.

    It raises DataError on damaged bytes, and leaves matching the frame's id with the schema to the caller.
    `row_class`, and `classes` for nested records by their Avro names, are named tuples to build instead.
    """

    def __init__(
        self,
        writer_schema: Schema,
        names: Sequence[str],
        native: bool = True,
        *,
        row_class: type | None = None,
        classes: Mapping[str, Any] | None = None,
    ) -> None:
        if len(set(names)) < len(names):
            raise ValueError("a field is named twice")
        self.read: Callable[[bytes], tuple[Any, ...]]
        if IS_COMPILED:
            self.read = _rows.Reader(Planner(native, classes).record(writer_schema, names, row_class)).read
        else:
            self.read = PlainReader(writer_schema, names, native, row_class, classes).read


class Readers(dict[bytes, Read]):
    """A reader for each schema that records were written with, by the frame that they start with."""

    def __init__(self, make_reader: Callable[[bytes], Read]) -> None:
        """`make_reader` gets the first record of each schema. What it raises is not remembered."""
        self._make_reader = make_reader

    def of(self, value: bytes) -> Read:
        framed_by = value[:FRAME_SIZE]
        if framed_by not in self:
            self[framed_by] = self._make_reader(value)
        return self[framed_by]

    def read(self, value: bytes) -> Any:
        return (self.get(value[:FRAME_SIZE]) or self.of(value))(value)


class RowWriter:
    """`write(row)` takes native values in the schema's order. A nested record is a tuple or a dict.

    A second argument may have the last values, as a tuple.
    """

    def __init__(self, schema: Schema, schema_id: int) -> None:
        plan = Planner().record(schema, field_names(schema))
        self.write = _rows.Writer(plan, frame(schema_id)).write


class Planner:
    """Makes the compiled code's plan. It knows all of Avro's types, since a newer schema may have any."""

    def __init__(self, native: bool = True, classes: Mapping[str, Any] | None = None) -> None:
        self._native = native
        self._classes = classes or {}
        self._named: dict[str, Schema] = {}

    def record(self, schema: Schema, names: Sequence[str], make: type | None = None) -> Any:
        steps = [self._step(field["type"]) for field in schema["fields"]]
        slots = [names.index(name) if name in names else -1 for name in field_names(schema)]
        return self._make("RECORD", steps, names=names, slots=slots, make=make)

    def _make(self, op: str, *inner: Any, **details: Any) -> Any:
        return _rows.Step(_rows.Op[op], *inner, **details)

    def _step(self, avro_type: Any) -> Any:
        if isinstance(avro_type, list):
            return self._make("UNION", map(self._step, avro_type))
        if isinstance(avro_type, str):
            return (
                self._make(_PRIMITIVES[avro_type]) if avro_type in _PRIMITIVES else self._reference(avro_type)
            )
        kind = avro_type["type"]
        logical = avro_type.get("logicalType")
        if kind in ("record", "enum", "fixed"):
            step = self._definition(avro_type)
            self._named[_short(avro_type["name"])] = avro_type
            return step
        if kind == "array":
            return self._make("ARRAY", [self._step(avro_type["items"])])
        if kind == "map":
            return self._make("MAP", [self._step(avro_type["values"])])
        if (kind, logical) == ("bytes", "decimal"):
            scale = avro_type.get("scale", 0)
            op = "UNITS" if self._native and scale == PLACES else "DECIMAL"
            return self._make(op, size=scale, limit=10 ** avro_type["precision"])
        if not self._native and (kind, logical) in _CALENDAR:
            return self._make(_CALENDAR[kind, logical])
        return self._step(kind)

    def _definition(self, schema: Schema) -> Any:
        if schema["type"] == "enum":
            return self._make("ENUM", names=schema["symbols"])
        if schema["type"] == "fixed":
            return self._make("FIXED", size=schema["size"])
        make = self._classes.get(_short(schema["name"]))
        if make:
            return self.record(schema, make._fields, make)
        return self.record(schema, field_names(schema), dict)

    def _reference(self, name: str) -> Any:
        if _short(name) not in self._named:
            raise SetupError(f"a schema's type {name} is undefined or holds itself; correct that schema")
        return self._definition(self._named[_short(name)])


def _short(name: str) -> str:
    return name.rpartition(".")[2]
