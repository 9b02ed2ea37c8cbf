# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Compact JSON, byte for byte as `json.dumps` spells it, but several times as fast for rows of numbers."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.unicode cimport PyUnicode_AsUTF8AndSize
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from nsebus.codec._compact cimport CompactRow, is_number

import json

cdef extern from "Python.h":
    bint PyUnicode_IS_ASCII(object text)

cdef enum:
    CHUNK_BYTES = 1 << 18
    DEEPEST = 32  # `json` takes over from here, since it guards the stack


def as_tuple(row):
    if type(row) is not CompactRow:
        raise TypeError(f"JSON cannot hold a {type(row).__name__}")
    return row[:]


cdef object encode = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=as_tuple).encode


def dump(data, write):
    """Gives `write` the bytes a chunk at a time, so that a large state is never whole in memory."""
    cdef Encoder encoder = Encoder(write)
    encoder.put_value(data, 0)
    encoder.flush()


@cython.final
cdef class Encoder:
    cdef object write
    cdef char[CHUNK_BYTES] chunk
    cdef Py_ssize_t used

    def __init__(self, write):
        self.write = write

    cdef int flush(self) except -1:
        self.write(PyBytes_FromStringAndSize(self.chunk, self.used))
        self.used = 0
        return 0

    cdef inline int put(self, const char *text, Py_ssize_t size) except -1:
        if size > CHUNK_BYTES - self.used:
            self.flush()
            self.write(PyBytes_FromStringAndSize(text, size))
        else:
            memcpy(&self.chunk[self.used], text, size)
            self.used += size
        return 0

    cdef int put_value(self, value, int depth) except -1:
        if value is None:
            return self.put("null", 4)
        if value is True:
            return self.put("true", 4)
        if value is False:
            return self.put("false", 5)
        if type(value) is int:
            return self.put_number(value)
        if type(value) is str and PyUnicode_IS_ASCII(value):
            return self.put_text(value)
        if depth < DEEPEST and type(value) is CompactRow:
            return self.put_row(value, depth + 1)
        if depth < DEEPEST and isinstance(value, (tuple, list)):
            return self.put_array(value, depth + 1)
        if depth < DEEPEST and type(value) is dict and all([type(name) is str for name in value]):
            return self.put_object(value, depth + 1)
        return self.put_other(value)

    cdef int put_other(self, value) except -1:
        cdef bytes spelt = encode(value).encode()
        return self.put(spelt, len(spelt))

    cdef int put_number(self, value) except -1:
        cdef int overflow = 0
        cdef int64_t number = PyLong_AsLongLongAndOverflow(value, &overflow)
        return self.put_other(value) if overflow else self.put_digits(number)

    cdef int put_digits(self, int64_t number) except -1:
        cdef char[20] spelt
        cdef int start = 20
        cdef uint64_t left = -<uint64_t>number if number < 0 else <uint64_t>number
        while left or start == 20:
            start -= 1
            spelt[start] = c'0' + left % 10
            left //= 10
        if number < 0:
            start -= 1
            spelt[start] = c'-'
        return self.put(&spelt[start], 20 - start)

    cdef int put_text(self, value) except -1:
        cdef Py_ssize_t size, n
        cdef const char *text = PyUnicode_AsUTF8AndSize(value, &size)
        for n in range(size):
            if not c' ' <= text[n] <= c'~' or text[n] == c'"' or text[n] == c'\\':
                return self.put_other(value)
        self.put('"', 1)
        self.put(text, size)
        return self.put('"', 1)

    cdef int put_array(self, items, int depth) except -1:
        cdef bint is_first = True
        self.put("[", 1)
        for item in items:
            if not is_first:
                self.put(",", 1)
            is_first = False
            self.put_value(item, depth)
        return self.put("]", 1)

    cdef int put_row(self, CompactRow row, int depth) except -1:
        cdef Py_ssize_t position
        self.put("[", 1)
        for position in range(row.shape.width):
            if position:
                self.put(",", 1)
            if is_number(row, position):
                self.put_digits(row.cells[position].number)
            else:
                self.put_value(<object>row.cells[position].other, depth)
        return self.put("]", 1)

    cdef int put_object(self, dict members, int depth) except -1:
        cdef bint is_first = True
        self.put("{", 1)
        for name, value in members.items():
            if not is_first:
                self.put(",", 1)
            is_first = False
            self.put_value(name, depth)
            self.put(":", 1)
            self.put_value(value, depth)
        return self.put("}", 1)
