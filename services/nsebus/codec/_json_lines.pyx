# cython: boundscheck=False, wraparound=False, cdivision=True
"""A flat Avro record straight to what `json_lines.encode` makes of it, with no object for each field."""

cimport cython
from cpython.unicode cimport PyUnicode_DecodeASCII
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from nsebus.avro._rows cimport Cursor, Op, Reader, Step, branch, inner, read_chosen, read_long, take

from functools import lru_cache

from nsebus.base.clock import SECOND, to_date, to_datetime
from nsebus.codec.json_lines import encode

cdef enum:
    ROOM = 4096
    LONGEST_VALUE = 64  # of any but a text
    SECOND_ENDS = 20  # in '"2025-11-14T09:15:00+05:30"'

cdef object spell_date = lru_cache(256)(lambda days: encode(to_date(days)))
cdef object spell_second = lru_cache(256)(lambda seconds: encode(to_datetime(seconds * SECOND)))


@cython.final
cdef class JsonReader(Reader):
    cdef list openings

    def __init__(self, Step plan not None, bytes first not None):
        self.plan = plan
        self.openings = [b"," + encode(name) + b":" for name in plan.names]
        self.openings[0] = b"{" + first + self.openings[0]

    cdef object read_row(self, Cursor *c):
        cdef char[ROOM] text
        cdef char *at = text
        cdef bytes opening
        for n in range(len(self.plan.inner)):
            opening = self.openings[n]
            has_room = at - text + len(opening) + (c.end - c.at) + LONGEST_VALUE < ROOM
            at = put_value(put(at, opening), c, <Step>branch(c, <Step>inner(self.plan, n))) if has_room else text
            if at == text or not (at - 1)[0]:
                c.at = c.end
                return None
        at[0] = c'}'
        return PyUnicode_DecodeASCII(text, at + 1 - text, NULL)


cdef inline char *put(char *at, bytes piece) except NULL:
    memcpy(at, <char *>piece, len(piece))
    return at + len(piece)


cdef char *put_value(char *at, Cursor *c, Step step) except NULL:
    """Gives the end of what it wrote. That is a NUL for a value that it leaves to the plain path."""
    cdef int64_t number
    cdef bytes second
    if step.op == Op.NOTHING:
        return put(at, b"null")
    if step.op == Op.INT or step.op == Op.LONG:
        return put_number(at, read_long(c), 0)
    if step.op == Op.STRING:
        return put_text(at, c)
    if step.op == Op.DECIMAL and 0 < step.size <= 6:  # with more places, a small Decimal has an exponent
        return put_decimal(at, c, step.size)
    if step.op == Op.BOOLEAN:
        return put(at, b"true" if take(c, 1)[0] else b"false")
    if step.op == Op.DOUBLE:
        return put(at, encode(read_chosen(c, step)))
    if step.op == Op.DATE:
        return put(at, spell_date(read_long(c)))
    if step.op != Op.TIME or (number := read_long(c)) < 0:
        return put(at, b"\0")
    second = spell_second(number // 1_000_000)
    if not number % 1_000_000:
        return put(at, second)
    put_number(at + SECOND_ENDS - 1, number % 1_000_000, 6)  # the second's last digit covers its leading 0
    memcpy(at, <char *>second, SECOND_ENDS)
    return put(at + SECOND_ENDS + 7, second[SECOND_ENDS:])


cdef char *put_number(char *at, int64_t units, int places) noexcept:
    cdef char[24] digits
    cdef int start = 24, count = 0
    cdef uint64_t left = -<uint64_t>units if units < 0 else units
    while left or count <= places:
        if count == places > 0:
            start -= 1
            digits[start] = c'.'
        start -= 1
        digits[start] = c'0' + left % 10
        left //= 10
        count += 1
    if units < 0:
        start -= 1
        digits[start] = c'-'
    memcpy(at, &digits[start], 24 - start)
    return at + 24 - start


cdef char *put_decimal(char *at, Cursor *c, int places) except NULL:
    cdef int64_t size = read_long(c), n
    cdef const uint8_t *data = take(c, size)
    cdef uint64_t bits = -1 if size and data[0] & 0x80 else 0
    if size > 8:
        return put(at, b"\0")
    for n in range(size):
        bits = bits << 8 | data[n]
    return put(put_number(put(at, b'"'), <int64_t>bits, places), b'"')


cdef char *put_text(char *at, Cursor *c) except NULL:
    cdef int64_t size = read_long(c), n
    cdef const uint8_t *text = take(c, size)
    at = put(at, b'"')
    for n in range(size):
        if not c' ' <= text[n] <= c'~' or text[n] == c'"' or text[n] == c'\\':
            return put(at, b"\0")
        at[n] = text[n]
    return put(at + size, b'"')
