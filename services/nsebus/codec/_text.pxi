# Text cells in the spellings that NSE uses. Anything unusual returns False, for the plain path to judge.

cdef struct Cell:
    const uint8_t* start
    int size

cdef struct Day:
    int year
    int month
    int day

cdef enum:
    MAX_DATE_FORMATS = 4

cdef struct DateFormats:  # those of the settings, as date_formats.py's templates
    int count
    Cell templates[MAX_DATE_FORMATS]

cdef const char* MONTHS = b"JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC"
cdef const char* MONTH_LENGTHS = b"\x1f\x1c\x1f\x1e\x1f\x1e\x1f\x1f\x1e\x1f\x1e\x1f"


cdef inline bint trim(Cell* cell, bint upper_case) noexcept:
    """Cuts at the first NUL and drops the padding. False unless what is left is printable ASCII."""
    cdef int first = 0, end = 0, at
    cdef uint8_t byte
    for at in range(cell.size):
        byte = cell.start[at]
        if byte == 0:
            break
        if byte < 32 or byte > 126 or (upper_case and c'a' <= byte <= c'z'):
            return False
        if byte != 32:
            if end == 0:
                first = at
            end = at + 1
    cell.start += first
    cell.size = end - first
    return True


cdef inline bint is_blank(Cell cell) noexcept:
    # From the right, since numbers are right-aligned.
    if cell.size and cell.start[0] == 0:
        return True
    while cell.size and cell.start[cell.size - 1] == 32:
        cell.size -= 1
    return cell.size == 0


cdef inline bint is_digit(uint8_t byte) noexcept:
    return <uint8_t>(byte - 48) < 10


cdef inline bint is_code(Cell cell, int width) noexcept:
    """Whether a CSV cell is upper-case letters, digits, & and -, and no wider than its field."""
    cdef uint8_t byte
    if not trim(&cell, True) or cell.size > width:
        return False
    for byte in cell.start[: cell.size]:
        if not (c'A' <= byte <= c'Z' or is_digit(byte) or byte in (c'&', c'-')):
            return False
    return True


cdef inline bint read_number(Cell cell, int max_digits, int places, int128* number) noexcept:
    """The number times ten to the `places`; `max_digits` is for the part before the point."""
    cdef const uint8_t* at = cell.start
    cdef const uint8_t* end = at + cell.size
    cdef const uint8_t* digits
    cdef int128 value = 0
    cdef bint negative
    while at < end and at[0] == 32:
        at += 1
    negative = at < end and at[0] == c'-'
    if negative or (at < end and at[0] == c'+'):
        at += 1
    digits = at
    while at < end and is_digit(at[0]) and at - digits < max_digits:
        value = value * 10 + (at[0] - 48)
        at += 1
    if at == digits:
        return False
    if at < end and at[0] == c'.':
        at += 1
        while at < end and is_digit(at[0]) and places:
            value = value * 10 + (at[0] - 48)
            places -= 1
            at += 1
    while places:
        value *= 10
        places -= 1
    number[0] = -value if negative else value
    return is_blank(Cell(at, end - at))


cdef inline int read_digits(const uint8_t* at, int count) noexcept:
    """Negative unless they are all digits."""
    cdef int value = 0, index
    for index in range(count):
        if not is_digit(at[index]):
            return -1
        value = value * 10 + at[index] - 48
    return value


cdef inline int read_month_name(const uint8_t* at) noexcept:
    cdef int month
    for month in range(12):
        if (
            (at[0] & 0xDF) == MONTHS[3 * month]
            and (at[1] & 0xDF) == MONTHS[3 * month + 1]
            and (at[2] & 0xDF) == MONTHS[3 * month + 2]
        ):
            return month + 1
    return -1


cdef inline bint read_day(Cell text, Day* day) noexcept:
    """From trimmed text: DD-MON-YYYY, DD-MM-YYYY or YYYY-MM-DD."""
    cdef const uint8_t* at = text.start
    if text.size == 11 and at[2] == c'-' and at[6] == c'-':
        day[0] = Day(read_digits(at + 7, 4), read_month_name(at + 3), read_digits(at, 2))
    elif text.size == 10 and at[2] == c'-' and at[5] == c'-':
        day[0] = Day(read_digits(at + 6, 4), read_digits(at + 3, 2), read_digits(at, 2))
    elif text.size == 10 and at[4] == c'-' and at[7] == c'-':
        day[0] = Day(read_digits(at, 4), read_digits(at + 5, 2), read_digits(at + 8, 2))
    else:
        return False
    return is_real(day)


cdef inline bint is_real(Day* day) noexcept:
    cdef bint leap
    if not (1900 <= day.year < 9999 and 1 <= day.month <= 12):
        return False
    leap = day.month == 2 and day.year % 4 == 0 and (day.year % 100 != 0 or day.year % 400 == 0)
    return 1 <= day.day <= MONTH_LENGTHS[day.month - 1] + leap


cdef inline bint fits(Cell text, Cell template) noexcept:
    """Whether the text is as long, and has the template's marks in their places."""
    cdef int at
    if text.size != template.size:
        return False
    for at in range(text.size):
        if template.start[at] not in b"dmbYyHMS" and text.start[at] != template.start[at]:
            return False
    return True


cdef inline bint read_by_template(Cell text, Cell template, Day* day) noexcept:
    cdef int at = 0, width, number
    cdef uint8_t part
    while at < text.size:
        part = template.start[at]
        width = 4 if part == c'Y' else 3 if part == c'b' else 2 if part in b"dmyHMS" else 1
        if width > 1:
            number = read_month_name(text.start + at) if part == c'b' else read_digits(text.start + at, width)
            if number < 0 or (part == c'H' and number > 23) or (part in b"MS" and number > 59):
                return False
            if part == c'd':
                day.day = number
            elif part in b"mb":
                day.month = number
            elif part in b"Yy":
                day.year = number + 2000 * (part == c'y')
        at += width
    return is_real(day)


cdef inline bint read_date(Cell text, DateFormats* dates, Day* day) noexcept:
    """From trimmed text, by the first format that it fits, else as NSE writes it."""
    cdef int index
    for index in range(dates.count):
        if fits(text, dates.templates[index]):
            return read_by_template(text, dates.templates[index], day)
    return read_day(text, day)


cdef inline int64_t days_since_1970(Day day) noexcept:
    # Years that start in March put the leap day last.
    cdef int year = day.year - (day.month <= 2)
    cdef int day_of_year = (153 * ((day.month + 9) % 12) + 2) // 5 + day.day - 1
    return year * 365 + year // 4 - year // 100 + year // 400 + day_of_year - 719468


cdef inline bint read_moment(Cell text, int64_t* unix) noexcept:
    """From trimmed text in IST: a date, a space and HH:MM:SS."""
    cdef Day day
    cdef const uint8_t* clock
    cdef int hour, minute, second
    if text.size < 19 or not read_day(Cell(text.start, text.size - 9), &day):
        return False
    clock = text.start + text.size - 9
    if clock[0] != 32 or clock[3] != c':' or clock[6] != c':':
        return False
    hour, minute, second = read_digits(clock + 1, 2), read_digits(clock + 4, 2), read_digits(clock + 7, 2)
    unix[0] = days_since_1970(day) * 86400 + hour * 3600 + minute * 60 + second - 19800
    return 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 60


cdef inline int64_t read_binary(Cell cell, bint is_signed) noexcept:
    cdef uint64_t value = 0
    cdef int at, unused = 64 - 8 * cell.size
    for at in range(cell.size):
        value |= <uint64_t>cell.start[at] << (8 * at)
    return <int64_t>(value << unused) >> unused if is_signed else <int64_t>value
