# Turnover, which can pass 64 bits. Its 38 digits fit in 128. Part of _day.pyx.

cdef extern from *:
    ctypedef long long int128 "__int128"


cdef int128 to_amount(units) except? -1:
    cdef int64_t high = units >> 64
    cdef uint64_t low = units & 0xFFFF_FFFF_FFFF_FFFF
    return <int128>high << 64 | low


cdef object from_amount(int128 amount):
    if amount == <int64_t>amount:
        return <int64_t>amount
    return <object><int64_t>(amount >> 64) << 64 | <object><uint64_t>amount


cdef inline int128 amount_in(CompactRow quote, Py_ssize_t position, int128 otherwise) except? -1:
    if is_number(quote, position):
        return number(quote, position)
    sent = field(quote, position)
    if sent is None or sent.bit_length() > 126:  # no decoder writes so many digits
        return otherwise
    return to_amount(sent)
