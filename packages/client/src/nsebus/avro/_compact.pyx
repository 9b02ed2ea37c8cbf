# cython: boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""Rows that read like named tuples, but hold their numbers as machine words, with no object for each."""

cimport cython
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.object cimport Py_EQ, PyObject, PyObject_GenericGetAttr, PyObject_RichCompareBool
from cpython.ref cimport Py_DECREF, Py_INCREF
from cpython.unicode cimport PyUnicode_DecodeASCII
from libc.stdint cimport INT64_MAX, INT64_MIN, UINT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from nsebus.avro._rows cimport Cursor, Op, Reader, Step, branch, inner, read_chosen, read_long, skip_value, take

cdef extern from "Python.h":
    bint PyUnicode_IS_ASCII(object text)
    Py_ssize_t PyUnicode_GET_LENGTH(object text)
    void *PyUnicode_DATA(object text)

cpdef enum:
    WIDEST = 64

cdef enum:
    SHARED_BYTES = 64
    SHARED_BITS = 18

# Several tables name each instrument, and thousands of rows each symbol. So texts are kept by their hash.
cdef list SHARED_TEXTS = [""] * (1 << SHARED_BITS)
cdef dict SHAPES = {}


@cython.final
cdef class Shape:
    def __cinit__(self, tuple names not None):
        if len(names) > WIDEST:
            raise ValueError(f"a compact row has at most {WIDEST} fields")
        self.names, self.width = names, len(names)
        self.positions = {name: position for position, name in enumerate(names)}

    def make(self, values):
        cdef tuple each = tuple(values)
        cdef CompactRow row = new_row(self)
        cdef Py_ssize_t position
        if len(each) != self.width:
            raise ValueError(f"a row has {len(each)} values for {self.width} fields")
        for position in range(self.width):
            put(row, position, each[position])
        return row

    def pick(self, list rows not None, places):
        cdef Py_ssize_t[WIDEST] at
        cdef Py_ssize_t position, needed = max(places, default=-1) + 1
        cdef CompactRow old, new
        cdef list picked = []
        if len(places) != self.width or min(places, default=0) < 0:
            raise ValueError("each field needs a place")
        for position in range(self.width):
            at[position] = places[position]
        for old in rows:
            if old is None or old.shape.width < needed:
                raise ValueError("a row lacks a field")
            new = new_row(self)
            for position in range(self.width):
                if is_number(old, at[position]):
                    new.cells[position] = old.cells[at[position]]
                else:
                    put_other(new, position, <object>old.cells[at[position]].other)
            picked.append(new)
        return picked


def shape_of(names):
    names = tuple(names)
    return SHAPES.get(names) or SHAPES.setdefault(names, Shape(names))


@cython.final
@cython.no_gc
cdef class CompactRow:
    def __init__(self):
        raise TypeError("a shape makes its rows")

    def __dealloc__(self):
        cdef uint64_t others = ~self.numbers if self.cells else 0
        cdef Cell *cell = self.cells
        while others:
            if others & 1:
                Py_DECREF(<object>cell.other)
            others >>= 1
            cell += 1
        PyMem_Free(self.cells)

    def __getattribute__(self, name):
        position = self.shape.positions.get(name)
        return PyObject_GenericGetAttr(self, name) if position is None else field(self, position)

    def __getitem__(self, where):
        cdef Py_ssize_t position, start, stop, step
        if isinstance(where, slice):
            start, stop, step = where.indices(self.shape.width)
            return tuple([field(self, position) for position in range(start, stop)]) if step == 1 else self[:][where]
        return field(self, range(self.shape.width)[where])

    def __len__(self):
        return self.shape.width

    def __iter__(self):
        return iter(self[:])

    def __eq__(self, other):
        return self[:] == (other[:] if isinstance(other, CompactRow) else other)

    def __hash__(self):
        return hash(self[:])

    def __repr__(self):
        return f"CompactRow({dict(zip(self.shape.names, self))})"

    def _replace(self, **changes):
        return self.shape.make((dict(zip(self.shape.names, self)) | changes).values())


cdef inline CompactRow new_row(Shape shape):
    """Every cell starts as a number, so that a row which is half filled can be freed."""
    cdef CompactRow row = CompactRow.__new__(CompactRow)
    row.shape = shape
    row.numbers = UINT64_MAX
    row.cells = <Cell *>PyMem_Malloc(shape.width * sizeof(Cell))
    if not row.cells:
        raise MemoryError
    return row


cdef inline void put_other(CompactRow row, Py_ssize_t position, value) noexcept:
    """Into a cell that holds a number."""
    Py_INCREF(value)
    row.cells[position].other = <PyObject *>value
    row.numbers &= ~(<uint64_t>1 << position)


cdef int put(CompactRow row, Py_ssize_t position, value) except -1:
    cdef int overflow = 0
    if type(value) is int:
        row.cells[position].number = PyLong_AsLongLongAndOverflow(value, &overflow)
    if type(value) is not int or overflow:
        put_other(row, position, shared(value))
    return 0


cdef CompactRow checked(row, Shape shape):
    """The row in a form whose cells can be read by that shape's positions."""
    return row if type(row) is CompactRow and (<CompactRow>row).shape is shape else shape.make(row)


cdef object shared_ascii(const uint8_t *text, Py_ssize_t size):
    """None for a text that is not ASCII."""
    cdef uint64_t mixed = size, bits = 0, word
    cdef Py_ssize_t n = 0
    while n < size:
        if size - n < 8:
            word = text[n]
            n += 1
        else:
            memcpy(&word, text + n, 8)
            n += 8
        mixed = (mixed << 5 | mixed >> 59) * 31 + word
        bits |= word
    if bits & <uint64_t>0x8080808080808080:
        return None
    if size > SHARED_BYTES:
        return PyUnicode_DecodeASCII(<const char *>text, size, NULL)
    n = (mixed ^ mixed >> 32) * <uint64_t>0x9E3779B97F4A7C15 >> (64 - SHARED_BITS)
    known = SHARED_TEXTS[n]
    if PyUnicode_GET_LENGTH(known) != size or memcmp(PyUnicode_DATA(known), text, size):
        known = SHARED_TEXTS[n] = PyUnicode_DecodeASCII(<const char *>text, size, NULL)
    return known


cpdef object shared(value):
    if type(value) is str and PyUnicode_IS_ASCII(value):
        return shared_ascii(<const uint8_t *>PyUnicode_DATA(value), PyUnicode_GET_LENGTH(value))
    return value


@cython.final
cdef class CompactReader(Reader):
    """Reads into compact rows. It takes numbers and texts itself, so that it makes no object for them."""

    cdef Shape shape

    def __init__(self, Step plan not None, Shape shape not None):
        if len(plan.names) != shape.width:
            raise ValueError("the plan and the shape have different fields")
        self.plan = plan
        self.shape = shape

    cdef object read_row(self, Cursor *c):
        cdef CompactRow row = new_row(self.shape)
        cdef Step plan = self.plan
        cdef Py_ssize_t n, slot
        cdef PyObject *step
        for n in plan.absent:
            put_other(row, n, None)
        for n in range(len(plan.inner)):
            step = inner(plan, n)
            slot = (<Step>step).slot
            if not 0 <= slot < row.shape.width:
                skip_value(c, <Step>step)
                continue
            step = branch(c, <Step>step)
            if not read_cell(c, (<Step>step).op, row, slot):
                put(row, slot, read_chosen(c, <Step>step))
        return row


cdef inline bint read_cell(Cursor *c, Op op, CompactRow row, Py_ssize_t slot) except -1:
    """False, with nothing read, for a value that is not of the usual kinds."""
    cdef const uint8_t *start = c.at
    cdef const uint8_t *data
    cdef int64_t size, n
    cdef uint64_t bits
    if op == Op.NOTHING:
        put_other(row, slot, None)
    elif op == Op.BOOLEAN:
        put_other(row, slot, take(c, 1)[0] != 0)
    elif op == Op.LONG or op == Op.INT:
        row.cells[slot].number = read_long(c)
    elif op == Op.UNITS:
        size = read_long(c)
        data = take(c, size)
        if not 0 < size <= 8:
            c.at = start
            return False
        bits = UINT64_MAX if data[0] & 0x80 else 0
        for n in range(size):
            bits = bits << 8 | data[n]
        row.cells[slot].number = <int64_t>bits
    elif op == Op.STRING:
        size = read_long(c)
        text = shared_ascii(take(c, size), size)
        if text is None:
            c.at = start
            return False
        put_other(row, slot, text)
    else:
        return False
    return True


include "_columns.pxi"
