# Framed Avro to compact rows. It reads the usual record, and leaves any other to `plain`. Part of _compact.pyx.

cpdef enum Kind:
    NUMBER, BOOLEAN, TEXT, UNITS

cdef enum:
    FRAME_SIZE = 5
    MOST_FIELDS = 128


cdef struct Field:
    int kind
    int position  # in the row; -1 for a field that is passed over
    bint is_nullable  # a union of null and its kind, in that order


cdef inline const uint8_t *scan_long(const uint8_t *at, const uint8_t *end, int64_t *into) noexcept:
    """Gives the next byte, or NULL for a number that is cut off or longer than nine bytes."""
    cdef uint64_t bits = 0
    cdef int shift = 0
    while at < end and shift < 63:
        bits |= <uint64_t>(at[0] & 0x7F) << shift
        at += 1
        if (at - 1)[0] < 0x80:
            into[0] = <int64_t>(bits >> 1) ^ -<int64_t>(bits & 1)
            return at
        shift += 7
    return NULL


@cython.final
cdef class CompactReader:
    cdef Shape shape
    cdef object plain
    cdef Field[MOST_FIELDS] fields
    cdef Py_ssize_t count  # 0 for a schema that only `plain` can read
    cdef uint64_t absent  # a bit for each position that no field fills

    def __cinit__(self, Shape shape not None, fields, plain):
        cdef int position
        self.shape, self.plain = shape, plain
        self.absent = sum([1 << <object>position for position in range(shape.width)])
        for kind, position, is_nullable in fields if len(fields) <= MOST_FIELDS else ():
            if position >= 0:
                if position >= shape.width or not self.absent >> position & 1:
                    raise ValueError("each field needs a position of its own")
                self.absent &= ~(<uint64_t>1 << position)
            self.fields[self.count] = Field(kind, position, is_nullable)
            self.count += 1

    cpdef CompactRow read(self, bytes value):
        cdef CompactRow row = new_row(self.shape)
        if value is not None and self.count and len(value) > FRAME_SIZE and self.scan(value, len(value), row):
            return row
        return self.shape.make(self.plain(value))

    cdef bint scan(self, const uint8_t *at, Py_ssize_t size, CompactRow row) except -1:
        cdef const uint8_t *end = at + size
        cdef uint64_t nulls = self.absent, bits
        cdef int64_t read = 0
        cdef Py_ssize_t n, digit
        cdef Field *each
        if at[0]:
            return False
        at += FRAME_SIZE
        for n in range(self.count):
            each = &self.fields[n]
            if each.is_nullable:
                if at == end or at[0] & 0xFD:
                    return False
                at += 1
                if not (at - 1)[0]:
                    nulls |= <uint64_t>(each.position >= 0) << (each.position & 63)
                    continue
            if each.kind == BOOLEAN:
                if at == end:
                    return False
                if each.position >= 0:
                    put_other(row, each.position, at[0] != 0)
                at += 1
                continue
            at = scan_long(at, end, &read)
            if at == NULL or (each.kind != NUMBER and not 0 <= read <= end - at):
                return False
            if each.kind == NUMBER:
                if each.position >= 0:
                    row.cells[each.position].number = read
                continue
            if each.position >= 0 and each.kind == TEXT:
                text = shared_ascii(at, read)
                if text is None:
                    return False
                put_other(row, each.position, text)
            elif each.position >= 0:
                if not 0 < read <= 8:
                    return False
                bits = UINT64_MAX if at[0] & 0x80 else 0
                for digit in range(read):
                    bits = bits << 8 | at[digit]
                row.cells[each.position].number = <int64_t>bits
            at += read
        for n in range(self.shape.width):
            if nulls >> n & 1:
                put_other(row, n, None)
        return at == end
