# cython: boundscheck=False, wraparound=False, nonecheck=False
# What a compiled module needs to walk an Avro record by its plan.

cimport cython
from cpython.object cimport PyObject
from cpython.tuple cimport PyTuple_GET_ITEM, PyTuple_GET_SIZE
from libc.stdint cimport int64_t, uint8_t, uint64_t

cpdef enum Op:
    NOTHING, BOOLEAN, INT, LONG, FLOAT, DOUBLE, STRING, BYTES, FIXED, ENUM
    UNITS, DECIMAL, DATE, TIME
    UNION, ARRAY, MAP, RECORD


cdef struct Cursor:
    const uint8_t *at
    const uint8_t *end


@cython.final
cdef class Step:
    cdef Op op
    cdef tuple inner, names
    cdef Py_ssize_t size, slot
    cdef tuple absent  # the slots of a record that none of its fields fills
    cdef bint is_flat  # whether its values can hold no other object
    cdef bint is_made_in_place  # whether a named tuple is filled directly, and not copied from a plain one
    cdef object make, limit
    cdef uint64_t small_limit  # `limit`, as far as 64 bits go
    # Neighbouring records share a source, a date and much else, so the last value read is used again.
    cdef object last
    cdef int64_t last_number

    cdef bint holds_others(self) noexcept


cdef class Reader:
    cdef Step plan

    cdef object read_row(self, Cursor *c)


cdef int damaged(str how) except -1
cdef object read_chosen(Cursor *c, Step step)


cdef inline PyObject *inner(Step step, Py_ssize_t n) noexcept:
    """Borrowed, since counting references to the plan would cost as much as reading a field."""
    return PyTuple_GET_ITEM(step.inner, n)


cdef inline const uint8_t *take(Cursor *c, int64_t size) except NULL:
    if size < 0 or size > c.end - c.at:
        damaged("is cut off")
    c.at += size
    return c.at - size


cdef inline int64_t read_long(Cursor *c) except? -1:
    if c.at == c.end or c.at[0] & 0x80:
        return read_longer(c)
    cdef uint8_t byte = c.at[0]
    c.at += 1  # a branch or a length, which most numbers are, takes one byte
    return byte >> 1 ^ -<int64_t>(byte & 1)


cdef inline int64_t read_longer(Cursor *c) except? -1:
    cdef const uint8_t *at = c.at
    cdef uint64_t bits = 0
    cdef int shift = 0
    cdef uint8_t byte = 0x80
    while byte & 0x80:
        if at == c.end:
            return damaged("is cut off")
        byte = at[0]
        if shift == 63 and byte > 1:
            return damaged("holds a number of more than 64 bits")
        bits |= <uint64_t>(byte & 0x7F) << shift
        shift += 7
        at += 1
    c.at = at
    return <int64_t>(bits >> 1) ^ -<int64_t>(bits & 1)


cdef inline int64_t read_choice(Cursor *c, Py_ssize_t choices) except -1:
    cdef int64_t choice = read_long(c)
    if not 0 <= choice < choices:
        damaged("picks a branch that its schema lacks")
    return choice


cdef inline PyObject *branch(Cursor *c, Step step) except NULL:
    return inner(step, read_choice(c, PyTuple_GET_SIZE(step.inner))) if step.op == UNION else <PyObject *>step


cdef inline int skip_value(Cursor *c, Step step) except -1:
    cdef PyObject *chosen = branch(c, step)
    cdef Op op = (<Step>chosen).op
    if op in (INT, LONG, DATE, TIME):
        read_long(c)
    elif op in (STRING, BYTES, UNITS, DECIMAL):
        take(c, read_long(c))
    elif op != NOTHING:
        read_chosen(c, <Step>chosen)
    return 0
