# One field, from its cell to Avro. Each writer gives the next free byte, or NULL to decline.

cdef enum Kind:
    LITERAL, TEXT, CODE, FLAG, BBMM, COUNT, PRICE, AMOUNT, BAND_LOW, BAND_HIGH, DATE, DATETIME, SECONDS, SESSION
    INT, UNSIGNED, HUNDREDTHS, TEN_THOUSANDTHS, WHOLE_FLOAT, BINARY_SECONDS, BINARY_DATE

KINDS = (
    "LITERAL TEXT CODE FLAG BBMM COUNT PRICE AMOUNT BAND_LOW BAND_HIGH DATE DATETIME SECONDS SESSION "
    "INT UNSIGNED HUNDREDTHS TEN_THOUSANDTHS WHOLE_FLOAT BINARY_SECONDS BINARY_DATE"
).split()

cdef struct Step:
    Kind kind
    int cell
    bint nullable
    int guard  # the cell that can make this one null, or -1
    Cell argument  # a literal's bytes, a flag's letters, or how the guard's cell starts

cdef struct Reading:  # what a field's value depends on besides its bytes
    int64_t epoch_pivot
    int64_t time_offset
    int64_t sessions[128]  # by market type
    DateFormats dates

cdef const char** BBMM_WORDS = [b"NONE", b"BUY_BACK", b"MARKET_MAKER", b"BOTH"]


cdef inline uint8_t* put_long(uint8_t* out, int64_t value) noexcept:
    cdef uint64_t rest = (<uint64_t>value << 1) ^ <uint64_t>(value >> 63)
    while rest > 127:
        out[0] = rest & 127 | 128
        out += 1
        rest >>= 7
    out[0] = rest
    return out + 1


cdef inline uint8_t* put_bytes(uint8_t* out, Cell cell) noexcept:
    memcpy(out, cell.start, cell.size)
    return out + cell.size


cdef inline uint8_t* put_string(uint8_t* out, Cell text) noexcept:
    return put_bytes(put_long(out, text.size), text)


cdef inline uint8_t* put_decimal(uint8_t* out, int128 units) noexcept:
    # As many bytes as fastavro takes, so that the two paths agree to the byte.
    cdef int128 rest = (-units if units < 0 else units) >> 7
    cdef int size = 1, at
    while rest:
        size += 1
        rest >>= 8
    out[0] = size << 1
    for at in range(size, 0, -1):
        out[at] = units & 255
        units >>= 8
    return out + size + 1


cdef inline bint to_unix(int64_t* seconds, Reading* reading) noexcept:
    if not 0 < seconds[0] < 100_000_000_000:
        return False
    if seconds[0] < reading.epoch_pivot:
        seconds[0] += 315_513_000
    return True


cdef inline bint is_guarded(Step* step, Cell* cells) noexcept:
    cdef Cell guard = cells[step.guard]
    if step.argument.start[0] == 0:
        return read_binary(guard, False) == 0
    return guard.size >= step.argument.size and memcmp(guard.start, step.argument.start, step.argument.size) == 0


cdef inline uint8_t* put_null(uint8_t* out, Step* step) noexcept:
    return put_long(out, 0) if step.nullable else NULL


cdef inline uint8_t* put_field(uint8_t* out, Step* step, Cell* cells, Reading* reading) noexcept:
    cdef Cell cell
    if step.kind == LITERAL:
        return put_bytes(out, step.argument)
    if step.guard >= 0 and is_guarded(step, cells):
        return put_null(out, step)
    cell = cells[step.cell]
    out[0] = 2  # the union's second branch; a field that cannot be null writes over it
    if step.kind >= INT:
        return put_binary(out, step, cell, reading)
    if step.kind in (COUNT, PRICE, AMOUNT, SECONDS):
        return put_null(out, step) if is_blank(cell) else put_number(out, step, cell, reading)
    if not trim(&cell, step.kind in (CODE, FLAG, SESSION)):
        return NULL
    if step.kind == SESSION:
        return NULL if cell.size > 1 else put_long(out + 1, reading.sessions[cell.start[0] if cell.size else c'N'])
    if step.kind == FLAG:
        if cell.size > 1 or (cell.size and cell.start[0] not in (step.argument.start[0], step.argument.start[1])):
            return NULL
        out[0] = cell.size and cell.start[0] == step.argument.start[0]
        return out + 1
    return put_text(out, step, cell, &reading.dates) if cell.size else put_null(out, step)


cdef inline uint8_t* put_number(uint8_t* out, Step* step, Cell cell, Reading* reading) noexcept:
    cdef int128 number
    if step.kind in (PRICE, AMOUNT):
        if not read_number(cell, 14 if step.kind == PRICE else 34, 4, &number):
            return NULL
        return put_decimal(out + step.nullable, number)
    if not read_number(cell, 18, 0, &number):
        return NULL
    if step.kind == SECONDS:
        return put_seconds(out, step, <int64_t>number, reading)
    return put_long(out + step.nullable, <int64_t>number)


cdef inline uint8_t* put_seconds(uint8_t* out, Step* step, int64_t seconds, Reading* reading) noexcept:
    if seconds == 0:
        return put_null(out, step)
    if not to_unix(&seconds, reading):
        return NULL
    return put_long(out + step.nullable, (seconds + reading.time_offset) * 1_000_000)


cdef inline uint8_t* put_text(uint8_t* out, Step* step, Cell text, DateFormats* dates) noexcept:
    cdef uint8_t* value = out + step.nullable
    cdef const char* word
    cdef Day day
    cdef int64_t unix
    if step.kind == DATE:
        return put_long(value, days_since_1970(day)) if read_date(text, dates, &day) else NULL
    if step.kind == DATETIME:
        return put_long(value, unix * 1_000_000) if dates.count == 0 and read_moment(text, &unix) else NULL
    if step.kind in (BAND_LOW, BAND_HIGH):
        return put_band(out, step, text)
    if step.kind == BBMM and text.size == 1 and c'0' <= text.start[0] <= c'3':
        word = BBMM_WORDS[text.start[0] - 48]
        text = Cell(<const uint8_t*>word, strlen(word))
    return put_string(value, text)


cdef inline uint8_t* put_band(uint8_t* out, Step* step, Cell text) noexcept:
    cdef const uint8_t* dash = <const uint8_t*>memchr(text.start, c'-', text.size)
    cdef int low_size
    cdef int128 low, high
    if dash == NULL or not is_digit(text.start[0]):
        return put_null(out, step)
    low_size = dash - text.start
    if (
        low_size + 1 < text.size
        and is_digit(dash[1])
        and read_number(Cell(text.start, low_size), 14, 4, &low)
        and read_number(Cell(dash + 1, text.size - low_size - 1), 14, 4, &high)
    ):
        return put_decimal(out + step.nullable, low if step.kind == BAND_LOW else high)
    return NULL


cdef inline uint8_t* put_binary(uint8_t* out, Step* step, Cell cell, Reading* reading) noexcept:
    cdef int64_t number = read_binary(cell, step.kind not in (UNSIGNED, BINARY_SECONDS))
    cdef uint8_t* value = out + step.nullable
    cdef double real
    cdef int64_t limit = 100_000_000_000 if step.kind == BINARY_DATE else 10_000_000_000_000_000
    if step.kind not in (INT, WHOLE_FLOAT) and not -limit < number < limit:  # a setting has widened it
        return NULL
    if step.kind == UNSIGNED and number < 0:
        return NULL
    if step.kind in (HUNDREDTHS, TEN_THOUSANDTHS):
        return put_decimal(value, <int128>number * (100 if step.kind == HUNDREDTHS else 1))
    if step.kind == BINARY_SECONDS:
        return put_seconds(out, step, number, reading)
    if step.kind == BINARY_DATE:
        return put_long(value, 3652 + number // 86400) if number > 0 else put_null(out, step)
    if step.kind == WHOLE_FLOAT:
        memcpy(&real, &number, 8)
        if not -9e18 < real < 9e18 or real != <int64_t>real:
            return NULL
        number = <int64_t>real
    return put_long(value, number)
