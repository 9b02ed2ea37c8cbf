"""The reader of `_rows.pyx` in plain Python, for a client that was installed without a compiler.

A property test holds the two equal, on damaged bytes too.
"""

import struct
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from enum import IntEnum
from typing import Any

from nsebus.base.clock import to_date, to_datetime
from nsebus.base.errors import DataError, Reason
from nsebus.codec.avro import FRAME_SIZE, schema_id_of

_DECIMAL_BYTES = 17  # 38 digits and a sign
_FIRST_DAY, _FIRST_MOMENT = to_date(0), to_datetime(0)


class Op(IntEnum):
    """A kind of Avro value."""

    NOTHING, BOOLEAN, INT, LONG, FLOAT, DOUBLE, STRING, BYTES, FIXED, ENUM = range(10)
    UNITS, DECIMAL, DATE, TIME = range(10, 14)
    UNION, ARRAY, MAP, RECORD = range(14, 18)


_NUMBERS = frozenset((Op.INT, Op.LONG, Op.DATE, Op.TIME))
_SIZED = frozenset((Op.STRING, Op.BYTES, Op.UNITS, Op.DECIMAL))


class Step:
    """How to read one value."""

    def __init__(
        self,
        op: Op,
        inner: Iterable["Step"] = (),
        *,
        size: int = 0,
        names: Iterable[str] = (),
        slots: Iterable[int] = (),
        make: Any = None,
        limit: int = 0,
    ) -> None:
        self.op, self.inner, self.size, self.names = op, tuple(inner), size, tuple(names)
        self.slots, self.make = tuple(slots), make
        self.read = _READS[op]


class Reader:
    def __init__(self, plan: Step) -> None:
        self._plan = plan

    def read(self, value: bytes) -> Any:
        schema_id_of(value)
        source = _Source(value)
        try:
            row = source.record(self._plan)
        except UnicodeDecodeError:
            raise _damaged("holds text that is not UTF-8") from None
        except OverflowError:
            raise _damaged("holds a date outside the calendar") from None
        if source.at != len(value):
            raise _damaged("goes on past its last field")
        return row


class _Source:
    """A record's bytes, and how far they have been read."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, FRAME_SIZE

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.at:
            raise _damaged("is cut off")
        self.at += size
        return self.data[self.at - size : self.at]

    def long(self) -> int:
        bits = shift = 0
        for byte in self.data[self.at : self.at + 10]:
            if shift == 63 and byte > 1:
                raise _damaged("holds a number of more than 64 bits")
            bits |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80:
                self.at += shift // 7
                return (bits >> 1) ^ -(bits & 1)
        raise _damaged("is cut off")

    def choose(self, choices: tuple[Any, ...]) -> Any:
        if not 0 <= (choice := self.long()) < len(choices):
            raise _damaged("picks a branch that its schema lacks")
        return choices[choice]

    def units(self) -> int:
        if len(digits := self.take(self.long())) > _DECIMAL_BYTES:
            raise _damaged("holds a decimal of more than 38 digits")
        return int.from_bytes(digits, signed=True)

    def branch(self, step: Step) -> Any:
        chosen = self.choose(step.inner)
        return chosen.read(self, chosen)

    def items(self, step: Step) -> Any:
        (item,), items = step.inner, []
        while count := self.long():
            if abs(count) > len(self.data) - self.at:  # each takes a byte at least, which bounds the work
                raise _damaged("is cut off")
            if count < 0:
                self.long()  # the block's size in bytes
            for _ in range(abs(count)):
                key = self.take(self.long()).decode() if step.op == Op.MAP else None
                items.append((key, item.read(self, item)))
        return dict(items) if step.op == Op.MAP else [value for _, value in items]

    def record(self, step: Step) -> Any:
        row: list[Any] = [None] * len(step.names)
        for field, slot in zip(step.inner, step.slots, strict=True):
            if slot < 0:
                self.skip(field)
            else:
                row[slot] = field.read(self, field)
        if step.make is dict:
            return dict(zip(step.names, row, strict=True))
        return tuple.__new__(step.make or tuple, row)

    def skip(self, step: Step) -> None:
        if step.op == Op.UNION:
            step = self.choose(step.inner)
        if step.op in _NUMBERS:
            self.long()
        elif step.op in _SIZED:
            self.take(self.long())
        else:
            step.read(self, step)


_READS: dict[Op, Any] = {
    Op.NOTHING: lambda source, step: None,
    Op.BOOLEAN: lambda source, step: source.take(1) != b"\0",
    Op.INT: lambda source, step: source.long(),
    Op.LONG: lambda source, step: source.long(),
    Op.FLOAT: lambda source, step: struct.unpack("<f", source.take(4))[0],
    Op.DOUBLE: lambda source, step: struct.unpack("<d", source.take(8))[0],
    Op.STRING: lambda source, step: source.take(source.long()).decode(),
    Op.BYTES: lambda source, step: source.take(source.long()),
    Op.FIXED: lambda source, step: source.take(step.size),
    Op.ENUM: lambda source, step: source.choose(step.names),
    Op.UNITS: lambda source, step: source.units(),
    Op.DECIMAL: lambda source, step: Decimal(f"{source.units()}E-{step.size}"),  # exact in any context
    Op.DATE: lambda source, step: _FIRST_DAY + timedelta(source.long()),
    Op.TIME: lambda source, step: _FIRST_MOMENT + timedelta(microseconds=source.long()),
    Op.UNION: _Source.branch,
    Op.ARRAY: _Source.items,
    Op.MAP: _Source.items,
    Op.RECORD: _Source.record,
}


def _damaged(how: str) -> DataError:
    return DataError(
        Reason.BAD_FIELD, f"an Avro record {how}; it was not written with the schema that it names"
    )
