"""Framed Avro records as tuples, through compiled code where there is any.

Native values are the integers on the wire: a decimal in ten-thousandths, a time in microseconds and a date
in days. Otherwise they are `Decimal`, `datetime` in IST and `date`. An array is a list, and a nested record
a dict. Property tests hold the results equal to fastavro's.
"""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from nsebus.base.errors import SetupError
from nsebus.codec.avro import frame
from nsebus.codec.numbers import PLACES
from nsebus.codec.schema import Schema

try:
    ENGINE: Any = import_module("nsebus.codec._rows")
except ModuleNotFoundError:  # the client-only package, built with no compiler
    ENGINE = import_module("nsebus.codec.plain_rows")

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
        engine: Any = ENGINE,
    ) -> None:
        if len(set(names)) < len(names):
            raise ValueError("a field is named twice")
        plan = _Planner(engine, native, classes or {}).record(writer_schema, names, row_class)
        self.read: Callable[[bytes], tuple[Any, ...]] = engine.Reader(plan).read


class RowWriter:
    """`write(row)` takes native values in the schema's order. A nested record is a tuple or a dict."""

    def __init__(self, schema: Schema, schema_id: int) -> None:
        plan = _Planner(ENGINE, native=True, classes={}).record(schema, field_names(schema), None)
        writer = ENGINE.Writer(plan, frame(schema_id))
        self.write: Callable[[Sequence[Any] | Mapping[str, Any]], bytes] = writer.write


class _Planner:
    """It knows all of Avro's types, since a newer schema may have added any."""

    def __init__(self, engine: Any, native: bool, classes: Mapping[str, Any]) -> None:
        self._engine, self._native, self._classes = engine, native, classes
        self._named: dict[str, Schema] = {}

    def record(self, schema: Schema, names: Sequence[str], make: type | None) -> Any:
        steps = [self._step(field["type"]) for field in schema["fields"]]
        slots = [names.index(name) if name in names else -1 for name in field_names(schema)]
        return self._make("RECORD", steps, names=names, slots=slots, make=make)

    def _make(self, op: str, *inner: Any, **details: Any) -> Any:
        return self._engine.Step(self._engine.Op[op], *inner, **details)

    def _step(self, avro_type: Any) -> Any:
        if isinstance(avro_type, list):
            return self._make("UNION", map(self._step, avro_type))
        if isinstance(avro_type, str):
            return (
                self._make(_PRIMITIVES[avro_type]) if avro_type in _PRIMITIVES else self._reference(avro_type)
            )
        kind, logical = avro_type["type"], avro_type.get("logicalType")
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
        if make := self._classes.get(_short(schema["name"])):
            return self.record(schema, make._fields, make)
        return self.record(schema, field_names(schema), dict)

    def _reference(self, name: str) -> Any:
        if _short(name) not in self._named:
            raise SetupError(f"a schema's type {name} is undefined or holds itself; correct that schema")
        return self._definition(self._named[_short(name)])


def _short(name: str) -> str:
    return name.rpartition(".")[2]
