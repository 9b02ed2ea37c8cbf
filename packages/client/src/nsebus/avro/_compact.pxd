cimport cython
from cpython.object cimport PyObject
from libc.stdint cimport int64_t, uint64_t


cdef union Cell:
    int64_t number
    PyObject *other  # owned


@cython.final
cdef class Shape:
    cdef readonly tuple names
    cdef dict positions
    cdef Py_ssize_t width


@cython.final
@cython.no_gc
cdef class CompactRow:
    cdef Shape shape
    cdef uint64_t numbers  # a bit for each cell that holds one
    cdef Cell *cells


cdef inline bint is_number(CompactRow row, Py_ssize_t position) noexcept:
    return row.numbers >> position & 1


cdef inline object field(CompactRow row, Py_ssize_t position):
    return <object>row.cells[position].number if is_number(row, position) else <object>row.cells[position].other


cdef inline int64_t number(CompactRow row, Py_ssize_t position) except? -1:
    """0 for None."""
    if is_number(row, position):
        return row.cells[position].number
    return 0 if row.cells[position].other == <PyObject *>None else <int64_t><object>row.cells[position].other


cdef CompactRow checked(row, Shape shape)
cpdef object shared(value)
