# Passes over one field of many rows, which may be compact or any other objects. Part of _compact.pyx.

@cython.final
cdef class Column:
    cdef str name
    cdef Shape shape  # of the last compact row, in which the field has `position`
    cdef Py_ssize_t position

    def __cinit__(self, str name not None):
        self.name = name

    cdef inline bint is_in_cell(self, row) except -1:
        if type(row) is not CompactRow:
            return False
        if (<CompactRow>row).shape is not self.shape:
            self.position = (<CompactRow>row).shape.positions[self.name]
            self.shape = (<CompactRow>row).shape
        return True

    cdef inline object value_in(self, row):
        return field(<CompactRow>row, self.position) if self.is_in_cell(row) else getattr(row, self.name)

    cdef inline int64_t number_in(self, row) except? -1:
        return number(<CompactRow>row, self.position) if self.is_in_cell(row) else getattr(row, self.name) or 0

    cdef inline bint is_number_in(self, row) except -1:
        return self.is_in_cell(row) and is_number(<CompactRow>row, self.position)


def runs(list rows not None, str name not None):
    cdef Column column = Column(name)
    cdef list found = []
    cdef Py_ssize_t start = 0, n
    for n in range(1, len(rows)):
        row = rows[n]
        first = rows[start]
        if column.is_number_in(row) and column.is_number_in(first):
            is_same = column.number_in(row) == column.number_in(first)
        else:
            is_same = PyObject_RichCompareBool(column.value_in(row), column.value_in(first), Py_EQ)
        if not is_same:
            found.append(rows[start:n])
            start = n
    return [*found, rows[start:] if start else rows] if rows else []


def has_any(list rows not None, str name not None):
    cdef Column column = Column(name)
    for row in rows:
        if column.value_in(row):
            return True
    return False


def extremes(list rows not None, str name not None, int64_t start=INT64_MIN, int64_t stop=INT64_MAX):
    cdef Column column = Column(name)
    cdef int64_t least = INT64_MAX, most = INT64_MIN, each
    for row in rows:
        each = column.number_in(row)
        if start <= each < stop:
            least, most = min(least, each), max(most, each)
    return (least, most) if least <= most else ()


def follow(list rows not None, str name not None, int64_t last):
    cdef Column column = Column(name)
    cdef bint has_fallen = False
    cdef int64_t each
    for row in rows:
        if each := column.number_in(row):
            has_fallen, last = has_fallen or each < last, each
    return last, has_fallen
