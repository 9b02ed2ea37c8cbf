"""A named tuple's Avro schema, from its annotations, and its values as that schema holds them."""

import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import ROUND_HALF_EVEN, Context, Decimal
from keyword import iskeyword
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

from nsebus.avro.schema import AMOUNT, DATE, TIME, Schema, array, nested
from nsebus.base.clock import IST, to_days, to_micros
from nsebus.base.errors import SetupError
from nsebus.base.numbers import AMOUNT_DIGITS, PLACES

Convert = Callable[[Any], Any]
"""Gives a value as `RowWriter` takes it, or raises TypeError or ValueError."""

_AVRO_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_EXACT = Context(prec=2 * AMOUNT_DIGITS, rounding=ROUND_HALF_EVEN)


def _units(value: Decimal | float) -> int:
    number = Decimal(str(value)) if isinstance(value, float) else Decimal(value)
    if not number.is_finite() or number.adjusted() >= AMOUNT_DIGITS - PLACES:
        raise ValueError(f"{value} does not fit a decimal of {AMOUNT_DIGITS} digits")
    return int(number.scaleb(PLACES, _EXACT).to_integral_value(context=_EXACT))


def _long(value: Integral) -> int:
    if not -(1 << 63) <= int(value) < 1 << 63:
        raise ValueError(f"{value} does not fit 64 bits")
    return int(value)


def _micros(value: datetime) -> int:
    return to_micros(value if value.tzinfo else value.replace(tzinfo=IST))


# An annotation's Avro type, the classes of value that it takes, and how one is converted.
_SCALARS: dict[Any, tuple[Any, Any, Convert]] = {
    str: ("string", str, str.__str__),
    bytes: ("bytes", bytes, bytes),
    bool: ("boolean", bool, bool),
    int: ("long", Integral, _long),
    float: ("double", Real | Decimal, float),
    Decimal: (AMOUNT, Decimal | int | float, _units),
    date: (DATE, date, to_days),
    datetime: (TIME, datetime, _micros),
}


class RecordType(NamedTuple):
    """What a sink knows about its class."""

    schema: Schema
    to_row: Convert
    classes: dict[str, type]
    """The class and those nested in it, by their Avro names."""


def record_type(record_class: type, topic: str) -> RecordType:
    if not _is_named_tuple(record_class):
        raise SetupError(f"{record_class!r} is no named tuple; derive the class from typing.NamedTuple")
    # The topic names the record, so that renaming the class is no change.
    *family, last = (re.sub(r"\W|^(?=\d)", "_", part) for part in topic.split("."))
    planner = _SchemaBuilder(record_class, last.title() + "_" * iskeyword(last.title()))
    schema, to_row = planner.plan(record_class, record_class.__name__)
    return RecordType(schema | {"namespace": ".".join(("own", *family))}, to_row, planner.classes)


class _SchemaBuilder:
    def __init__(self, outermost: type, avro_name: str) -> None:
        self._outermost = outermost
        self._outermost_name = avro_name
        self.classes: dict[str, type] = {}
        self._converters: dict[type, Convert] = {}

    def plan(self, annotation: Any, place: str) -> tuple[Any, Convert]:
        origin = get_origin(annotation)
        inner = get_args(annotation)
        if annotation in _SCALARS:
            avro_type, accepted, convert = _SCALARS[annotation]
            return avro_type, _checking(accepted, convert, place, annotation.__name__)
        if origin in (Union, UnionType) and len(inner) == 2 and NoneType in inner:
            avro_type, convert = self.plan(inner[inner[0] is NoneType], place)
            return ["null", avro_type], lambda value: None if value is None else convert(value)
        if origin is list and inner:
            avro_type, convert = self.plan(inner[0], place)
            return array(avro_type), _checking(
                list | tuple, lambda items: [*map(convert, items)], place, "list"
            )
        if _is_named_tuple(annotation):
            return self._record(annotation, place)
        raise SetupError(
            f"{place} is a {getattr(annotation, '__name__', annotation)}, which a topic cannot hold; use "
            f"{', '.join(kind.__name__ for kind in _SCALARS)}, a named tuple, list[X] or X | None"
        )

    def _record(self, made: Any, place: str) -> tuple[Any, Convert]:
        name = made.__name__
        avro_name = name + "Part" * (name == self._outermost_name)
        if made is self._outermost:
            avro_name = self._outermost_name
        if made in self._converters:  # Avro defines a named type once, and refers to it after that
            return avro_name, self._converters[made]
        if avro_name in self.classes:
            raise SetupError(f"{place} holds itself, or a second class called {name}; change that")
        self.classes[avro_name] = made
        hints = get_type_hints(made)
        fields = []
        converters = []
        for field in made._fields:
            if field not in hints or not (_AVRO_NAME.fullmatch(field) and _AVRO_NAME.fullmatch(name)):
                raise SetupError(f"{name}.{field} needs an annotation and an ASCII name; give it both")
            avro_type, convert = self.plan(hints[field], f"{name}.{field}")
            default = {"default": None} if isinstance(avro_type, list) else {}
            fields.append({"name": field, "type": avro_type, **default})
            converters.append(convert)

        def to_row(record: Any) -> tuple[Any, ...]:
            if not isinstance(record, made):
                raise TypeError(f"{place} takes {name}, not {type(record).__name__}")
            return tuple([convert(value) for convert, value in zip(converters, record, strict=True)])

        self._converters[made] = to_row
        return nested(avro_name, fields), to_row


def _checking(accepted: Any, convert: Convert, place: str, kind: str) -> Convert:
    def checked(value: Any) -> Any:
        if not isinstance(value, accepted):
            raise TypeError(f"{place} takes {kind}, not {type(value).__name__}")
        return convert(value)

    return checked


def _is_named_tuple(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, tuple) and hasattr(annotation, "_fields")
