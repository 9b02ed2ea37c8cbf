# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Avro bytes to tuples and back, by a plan that `rows.py` makes from a schema. It knows no topic."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.datetime cimport import_datetime, timedelta_new
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject, PyTypeObject
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_GET_ITEM, PyTuple_GET_SIZE, PyTuple_New, PyTuple_SET_ITEM
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeASCII, PyUnicode_DecodeUTF8
from cpython.version cimport PY_VERSION_HEX
from libc.stdint cimport INT32_MAX, INT32_MIN, UINT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from decimal import Decimal

from nsebus.base.clock import to_date, to_datetime
from nsebus.base.errors import DataError, Reason

cdef extern from "Python.h":
    int PyFloat_Pack8(double number, char *into, int little_endian) except -1
    double PyFloat_Unpack4(const char *at, int little_endian) except? -1.0
    double PyFloat_Unpack8(const char *at, int little_endian) except? -1.0
    object PyType_GenericAlloc(PyTypeObject *kind, Py_ssize_t items)
    void PyObject_GC_UnTrack(void *container)

import_datetime()

cdef enum:
    FRAME_SIZE = 5
    DECIMAL_BYTES = 17  # 38 digits and a sign
    SHORT_BYTES = 12
    SHORT_SLOTS = 1024

cdef int64_t DAY = 86_400_000_000
cdef object FIRST_DAY = to_date(0), FIRST_MOMENT = to_datetime(0), new_tuple = tuple.__new__
# Symbols, series and types recur in no order, so short texts are kept by their hash and used again.
cdef list SHORT_TEXTS = [""] * SHORT_SLOTS


@cython.final
cdef class Step:
    """How to read or write one value."""

    def __init__(self, Op op, inner=(), *, size=0, names=(), slots=(), make=None, limit=0):
        self.op, self.inner, self.size, self.names = op, tuple(inner), size, tuple(names)
        self.make, self.limit, self.small_limit, self.slot = make, limit, min(limit, UINT64_MAX), -1
        # Everything below trusts these.
        if not all(isinstance(step, Step) for step in self.inner) or size < 0:
            raise ValueError("a step holds only steps")
        if op in (ARRAY, MAP) and len(self.inner) != 1:
            raise ValueError("an array or a map has one kind of item")
        # From Python 3.14 a tuple has a cached hash, which only its own constructor sets up.
        self.is_made_in_place = PY_VERSION_HEX < 0x030E0000 and make is not None and issubclass(make, tuple)
        slots = tuple(slots)[: len(self.inner)]
        filled = [slot for slot in slots if slot >= 0]
        if len(set(filled)) < len(filled) or max(filled, default=-1) >= len(self.names):
            raise ValueError("each field needs a slot of its own")
        for step, slot in zip(self.inner, slots):
            (<Step>step).slot = slot
        self.absent = tuple(set(range(len(self.names))).difference(filled))
        self.is_flat = not any([(<Step>step).holds_others() for step in self.inner])

    cdef bint holds_others(self) noexcept:
        return self.op in (ARRAY, MAP, RECORD) or not self.is_flat


# Reading

cdef int damaged(str how) except -1:
    raise DataError(Reason.BAD_FIELD, f"an Avro record {how}; it was not written with the schema that it names")


cdef int64_t read_block(Cursor *c) except -1:
    """How many items follow. Each takes a byte at least, which bounds the work."""
    cdef int64_t count = read_long(c)
    if not c.at - c.end <= count <= c.end - c.at:
        damaged("is cut off")
    if count < 0:
        read_long(c)  # the block's size in bytes
        return -count
    return count


cdef object read_bytes(Cursor *c, int64_t size):
    return PyBytes_FromStringAndSize(<const char *>take(c, size), size)


cdef object read_string(Cursor *c, Step step):
    cdef Py_ssize_t size = read_long(c), n
    cdef const char *text = <const char *>take(c, size)
    cdef uint64_t slot = 0
    if size > SHORT_BYTES:
        if step.last is None or not spells(step.last, text, size):
            step.last = PyUnicode_DecodeUTF8(text, size, NULL)
        return step.last
    for n in range(size):
        slot = slot * 31 + <uint8_t>text[n]
    known = SHORT_TEXTS[slot % SHORT_SLOTS]
    if not spells(known, text, size):
        known = SHORT_TEXTS[slot % SHORT_SLOTS] = PyUnicode_DecodeUTF8(text, size, NULL)
    return known


cdef inline bint spells(known, const char *text, Py_ssize_t size) except -1:
    cdef Py_ssize_t known_size
    cdef const char *spelt = PyUnicode_AsUTF8AndSize(known, &known_size)
    return size == known_size and not memcmp(text, spelt, size)


cdef inline object read_decimal(Cursor *c, Step step):
    cdef int64_t size = read_long(c), units
    cdef const uint8_t *digits = take(c, size)
    cdef uint64_t bits = -1 if size and digits[0] & 0x80 else 0
    cdef Py_ssize_t n
    if size > DECIMAL_BYTES:
        damaged("holds a decimal of more than 38 digits")
    if size > 8 or (step.op == DECIMAL and step.size > 9):
        large = int.from_bytes(digits[:size], "big", signed=True)
        return large if step.op == UNITS else Decimal(f"{large}E-{step.size}")
    for n in range(size):
        bits = bits << 8 | digits[n]
    units = <int64_t>bits
    if step.last is None or units != step.last_number:
        step.last = units if step.op == UNITS else spell_decimal(units, step.size)
        step.last_number = units
    return step.last


cdef object spell_decimal(int64_t units, int scale):
    """Through text, which is exact whatever the caller's decimal context."""
    cdef char[24] text
    cdef int start = 21
    cdef uint64_t left = -<uint64_t>units if units < 0 else units
    text[21], text[22], text[23] = c'E', c'-', c'0' + scale
    while left or start == 21:
        start -= 1
        text[start] = c'0' + left % 10
        left //= 10
    if units < 0:
        start -= 1
        text[start] = c'-'
    return Decimal(PyUnicode_DecodeASCII(&text[start], 24 - start, NULL))


cdef object since(origin, int64_t days, int64_t micros):
    if not INT32_MIN < days < INT32_MAX:
        raise OverflowError
    return origin + timedelta_new(days, micros // 1_000_000, micros % 1_000_000)


cdef inline object read_number(Cursor *c, Step step):
    cdef int64_t number = read_long(c)
    if step.last is None or number != step.last_number:
        if step.op == DATE:
            step.last = since(FIRST_DAY, number, 0)
        elif step.op == TIME:
            step.last = since(FIRST_MOMENT, number // DAY, number % DAY)
        else:
            step.last = number
        step.last_number = number
    return step.last


cdef inline object read_value(Cursor *c, Step step):
    cdef PyObject *chosen = branch(c, step)
    return None if (<Step>chosen).op == NOTHING else read_chosen(c, <Step>chosen)


cdef object read_chosen(Cursor *c, Step step):
    if step.op in (INT, LONG, DATE, TIME):
        return read_number(c, step)
    if step.op == UNITS or step.op == DECIMAL:
        return read_decimal(c, step)
    if step.op == STRING:
        return read_string(c, step)
    if step.op == BOOLEAN:
        return take(c, 1)[0] != 0
    if step.op == DOUBLE:
        return PyFloat_Unpack8(<const char *>take(c, 8), True)
    if step.op == FLOAT:
        return PyFloat_Unpack4(<const char *>take(c, 4), True)
    if step.op == BYTES:
        return read_bytes(c, read_long(c))
    if step.op == FIXED:
        return read_bytes(c, step.size)
    if step.op == ENUM:
        return step.names[read_choice(c, len(step.names))]
    if step.op == RECORD:
        return read_record(c, step)
    if step.op == UNION:
        return read_value(c, step)
    return read_items(c, step)


cdef object read_items(Cursor *c, Step step):
    cdef Step item = <Step>step.inner[0]
    items = []
    while count := read_block(c):
        for _ in range(count):
            items.append((read_string(c, step), read_value(c, item)) if step.op == MAP else read_value(c, item))
    return dict(items) if step.op == MAP else items


cdef object read_record(Cursor *c, Step step):
    cdef Py_ssize_t n, width = len(step.names)
    cdef PyObject *field
    row = PyType_GenericAlloc(<PyTypeObject *>step.make, width) if step.is_made_in_place else PyTuple_New(width)
    if step.is_flat:  # it can be in no cycle, so the collector need not walk it
        PyObject_GC_UnTrack(<void *>row)
    for n in step.absent:
        Py_INCREF(None)
        PyTuple_SET_ITEM(row, n, None)
    for n in range(len(step.inner)):
        field = inner(step, n)
        if not 0 <= (<Step>field).slot < width:
            skip_value(c, <Step>field)
            continue
        value = read_value(c, <Step>field)
        Py_INCREF(value)
        PyTuple_SET_ITEM(row, (<Step>field).slot, value)
    if step.make is None or step.is_made_in_place:
        return row
    return dict(zip(step.names, row)) if step.make is dict else new_tuple(step.make, row)


cdef class Reader:
    def __init__(self, Step plan not None):
        self.plan = plan

    def read(self, bytes value not None):
        cdef Cursor c
        if self.plan is None:
            raise ValueError("the reader has no plan")
        c.at = value
        c.end = c.at + len(value)
        if len(value) < FRAME_SIZE or c.at[0]:
            raise DataError(Reason.BAD_FRAME, "a record is not Avro in Confluent's framing")
        c.at += FRAME_SIZE
        try:
            row = self.read_row(&c)
        except UnicodeDecodeError:
            damaged("holds text that is not UTF-8")
        except OverflowError:
            damaged("holds a date outside the calendar")
        if c.at != c.end:
            damaged("goes on past its last field")
        return row

    cdef object read_row(self, Cursor *c):
        return read_record(c, self.plan)


# Writing

cdef class Writer:
    cdef Step plan
    cdef bytes frame
    cdef char *buffer
    cdef Py_ssize_t used, room

    def __init__(self, Step plan not None, bytes frame not None):
        self.plan, self.frame = plan, frame

    def __dealloc__(self):
        PyMem_Free(self.buffer)

    def write(self, row, tuple ending not None=()):
        self.used = 0
        self.put(self.frame, len(self.frame))
        self.put_record(self.plan, row, ending)
        return PyBytes_FromStringAndSize(self.buffer, self.used)

    @cython.final
    cdef inline int reserve(self, Py_ssize_t size) except -1:
        cdef void *grown
        if size >= self.room - self.used:
            grown = PyMem_Realloc(self.buffer, 2 * (self.used + size) + 256)
            if not grown:
                raise MemoryError
            self.buffer, self.room = <char *>grown, 2 * (self.used + size) + 256
        return 0

    @cython.final
    cdef inline int put(self, const char *data, Py_ssize_t size) except -1:
        self.reserve(size)
        memcpy(self.buffer + self.used, data, size)
        self.used += size
        return 0

    @cython.final
    cdef inline int put_long(self, int64_t number) except -1:
        self.reserve(10)
        cdef char *spelt = self.buffer + self.used
        cdef int size = 0
        cdef uint64_t bits = (<uint64_t>number << 1) ^ <uint64_t>(number >> 63)
        while bits > 0x7F:
            spelt[size] = <char>(bits | 0x80)
            bits >>= 7
            size += 1
        spelt[size] = <char>bits
        self.used += size + 1
        return 0

    @cython.final
    cdef int put_sized(self, const char *data, Py_ssize_t size) except -1:
        self.put_long(size)
        return self.put(data, size)

    @cython.final
    cdef int put_units(self, Step step, units) except -1:
        cdef char *spelt
        cdef int n, size = 1, overflow = 0
        cdef int64_t small
        cdef uint64_t magnitude
        if not isinstance(units, int):
            raise TypeError(f"a decimal is written as an int of ten-thousandths, not as {units!r}")
        small = PyLong_AsLongLongAndOverflow(units, &overflow)
        magnitude = -<uint64_t>small if small < 0 else small
        if (abs(units) >= step.limit) if overflow else magnitude >= step.small_limit:
            raise OverflowError(f"{units} has more digits than its decimal")
        if overflow or magnitude >> 63:
            large = units.to_bytes(units.bit_length() // 8 + 1, "big", signed=True)
            return self.put_sized(large, len(large))
        while magnitude >> (8 * size - 1):
            size += 1
        self.put_long(size)
        self.reserve(size)
        spelt = self.buffer + self.used
        for n in range(size):
            spelt[n] = <char>(small >> 8 * (size - 1 - n))
        self.used += size
        return 0

    @cython.final
    cdef int put_record(self, Step step, row, tuple ending) except -1:
        cdef Py_ssize_t n
        if isinstance(row, dict):
            row = [row[name] for name in step.names[: len(step.names) - len(ending)]]
        cdef tuple values = tuple(row)
        if len(values) + len(ending) != len(step.inner):
            raise ValueError(f"a row has {len(values) + len(ending)} values for {len(step.inner)} fields")
        for n in range(len(values)):
            self.put_value(<Step>inner(step, n), <object>PyTuple_GET_ITEM(values, n))
        for n in range(len(ending)):
            self.put_value(<Step>inner(step, len(values) + n), ending[n])
        return 0

    @cython.final
    cdef int put_value(self, Step step, value) except -1:
        cdef char[8] spelt
        cdef const char *text
        cdef Py_ssize_t n
        if step.op == UNION:
            for n in range(len(step.inner)):
                if ((<Step>inner(step, n)).op == NOTHING) == (value is None):
                    self.put_long(n)
                    return 0 if value is None else self.put_value(<Step>inner(step, n), value)
        if value is None:
            raise TypeError("a field that is not nullable is None")
        if step.op == UNITS:
            return self.put_units(step, value)
        if step.op == LONG or step.op == INT:
            if not isinstance(value, int):
                raise TypeError(f"a number, date or time is written as an int, not as {value!r}")
            return self.put_long(<int64_t>value if step.op == LONG else <int>value)
        if step.op == STRING:
            text = PyUnicode_AsUTF8AndSize(<str?>value, &n)
            return self.put_sized(text, n)
        if step.op == BOOLEAN:
            spelt[0] = 1 if value else 0
            return self.put(spelt, 1)
        if step.op == DOUBLE:
            PyFloat_Pack8(value, spelt, True)
            return self.put(spelt, 8)
        if step.op == BYTES:
            return self.put_sized(<bytes?>value, len(value))
        if step.op == RECORD:
            return self.put_record(step, value, ())
        if step.op != ARRAY:
            raise TypeError(f"no topic has a {Op(step.op).name.lower()}, so none is written")
        if items := tuple(value):
            self.put_long(len(items))
            for item in items:
                self.put_value(<Step>step.inner[0], item)
        return self.put_long(0)
