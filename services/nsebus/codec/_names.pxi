# An instrument's name and partition, as naming.py has them. A writer gives the next free byte, or NULL.

cdef enum Naming:
    NONE, CONTRACT, SPREAD, SECURITY, INDEX

NAMINGS = "NONE CONTRACT SPREAD SECURITY INDEX".split()


cdef inline bint is_test(Cell symbol) noexcept:
    return trim(&symbol, False) and symbol.size >= 7 and memcmp(symbol.start + symbol.size - 7, b"NSETEST", 7) == 0


cdef inline uint8_t* put_digits(uint8_t* out, uint64_t value, int at_least) noexcept:
    cdef int size = 1, at
    cdef uint64_t rest = value // 10
    while rest or size < at_least:
        size += 1
        rest //= 10
    for at in range(size - 1, -1, -1):
        out[at] = 48 + value % 10
        value //= 10
    return out + size


cdef inline uint8_t* put_contract_name(uint8_t* out, Cell* cells, DateFormats* dates) noexcept:
    """`cells` are the type, symbol, expiry, strike and option type."""
    cdef Cell kind = cells[0], symbol = cells[1], expiry = cells[2], option = cells[4]
    cdef Day day
    cdef int128 strike
    if not (trim(&kind, True) and trim(&symbol, True) and trim(&expiry, False)):
        return NULL
    if not read_date(expiry, dates, &day):
        return NULL
    out = put_digits(put_bytes(out, symbol), day.day, 2)
    out = put_digits(put_bytes(out, Cell(<const uint8_t*>MONTHS + 3 * (day.month - 1), 3)), day.year % 100, 2)
    if kind.size >= 3 and memcmp(kind.start, b"FUT", 3) == 0:
        return put_bytes(out, Cell(kind.start, 3))
    if not (read_number(cells[3], 14, 4, &strike) and strike >= 0 and trim(&option, True)):
        return NULL
    out = put_digits(out, <uint64_t>strike // 10_000, 1)
    if <uint64_t>strike % 10_000:
        out[0] = c'.'
        out = put_digits(out + 1, <uint64_t>strike % 10_000, 4)
        while (out - 1)[0] == c'0':
            out -= 1
    return put_bytes(out, option)


cdef inline uint8_t* put_name(uint8_t* out, Naming naming, Cell* cells, int64_t token, DateFormats* dates) noexcept:
    """`cells` start at the first that the name needs. `token` is negative where there is none to use."""
    cdef Cell symbol = cells[0], series
    if naming in (CONTRACT, SPREAD):
        out = put_contract_name(out, cells, dates)
        if out == NULL or naming == CONTRACT:
            return out
        out[0] = c'/'
        return put_contract_name(out + 1, cells + 5, dates)
    if not trim(&symbol, naming == SECURITY) or (symbol.size == 0 and token < 0):
        return NULL
    if symbol.size == 0:
        out[0] = c'#'
        return put_digits(out + 1, token, 1)
    out = put_bytes(out, symbol)
    if naming == INDEX:
        return out
    series = cells[1]
    if not trim(&series, True):
        return NULL
    out[0] = c'-'
    return put_bytes(out + 1, series) if series.size else out


cdef inline uint32_t murmur2(Cell key) noexcept:
    cdef uint32_t mix = 0x5BD1E995, state = <uint32_t>0x9747B28C ^ key.size, word
    cdef int at, whole = key.size & ~3
    for at in range(0, whole, 4):
        word = <uint32_t>read_binary(Cell(key.start + at, 4), False) * mix
        state = state * mix ^ (word ^ word >> 24) * mix
    if whole < key.size:
        state = (state ^ <uint32_t>read_binary(Cell(key.start + whole, key.size - whole), False)) * mix
    state = (state ^ state >> 13) * mix
    return (state ^ state >> 15) & 0x7FFFFFFF
