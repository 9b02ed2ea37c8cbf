# cython: boundscheck=False, wraparound=False, cdivision=True
"""Wire bytes straight to Avro bytes. It knows kinds of field, and no message: programs.py supplies those.

Each `run_` method goes on until it meets something unusual, and gives that position. It has then changed
nothing for that message, which the plain path takes before calling again.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy, strlen

from nsebus.codec.sequences import MASK

cdef extern from *:
    ctypedef long long int128 "__int128"

include "_text.pxi"
include "_fields.pxi"
include "_names.pxi"
include "_checksum.pxi"

# A record holds each input byte at most twice (in its name and in a field), plus a bounded amount a step.
cdef enum:
    MAX_INPUT = 1024
    MAX_STEPS = 64
    MAX_ARGUMENT = 32
    MAX_SOURCE = 256
    NAME_ROOM = MAX_INPUT + 128
    RECORD_ROOM = 3 * NAME_ROOM + MAX_STEPS * (MAX_ARGUMENT + 20) + MAX_SOURCE + 128


cdef uint64_t SUM_MASK = MASK


cdef inline Cell cell_of(bytes data):
    return Cell(<const uint8_t*>data, len(data))


cdef inline bytes to_bytes(const uint8_t* start, const uint8_t* end):
    return PyBytes_FromStringAndSize(<const char*>start, end - start)


cdef class Program:
    """One layout, as a table."""

    cdef public int64_t published
    cdef bytes file_cell
    cdef str topic
    cdef bytes frame
    cdef list kept_alive
    cdef Step steps[MAX_STEPS]
    cdef int widths[MAX_STEPS]
    cdef int gaps[MAX_STEPS]  # bytes, or a row's cells, to pass over before each cell and after the last
    cdef int step_count, cell_count, fewest_cells, size, name_cell, token_cell, stamp_cell, last_cell, name_cells
    cdef Naming naming

    def __init__(
        self, str topic, bytes frame, widths, gaps, list steps, naming, name_cell, token_cell, stamp_cell,
        fewest_cells,
    ):
        self.topic, self.frame, self.kept_alive, self.file_cell = topic, frame, steps, b""
        self.last_cell = max([step[1] for step in steps], default=0)
        self.name_cells = 0 if token_cell < 0 else 1 if naming == "INDEX" else 2  # those that `give` fills
        self.step_count, self.cell_count, self.size = len(steps), len(widths), sum(widths) + sum(gaps)
        self.naming, self.name_cell = <Naming><int>NAMINGS.index(naming), name_cell
        self.token_cell, self.stamp_cell, self.fewest_cells = token_cell, stamp_cell, fewest_cells
        longest_argument = max(len(step[4]) for step in [*steps, (0, 0, 0, 0, frame)])
        if max(len(steps), len(widths) + 3) > MAX_STEPS or sum(widths) > MAX_INPUT or longest_argument > MAX_ARGUMENT:
            raise ValueError(f"{topic} is too large for the transcoder")
        for at, width in enumerate(widths):
            self.widths[at], self.gaps[at] = width, gaps[at]
        self.gaps[self.cell_count] = gaps[self.cell_count]
        for at, (kind, cell, nullable, guard, argument) in enumerate(steps):
            self.steps[at] = Step(<Kind><int>KINDS.index(kind), cell, nullable, guard, cell_of(argument))

    def give_file_cell(self, bytes cell not None):
        if len(cell) > MAX_ARGUMENT:
            raise ValueError("too long a cell")
        self.file_cell = cell


cdef class Transcoder:
    """Appends `(topic, value, key, partition)` to `outputs` for each message of a shard that it owns."""

    cdef public int named_shard
    cdef public int64_t repeats, taken, repeated
    cdef list outputs
    cdef bytes source
    cdef tuple date_templates  # keeps alive what `reading` points to
    cdef int partitions
    cdef bint keep_tests
    cdef bint owned[256]
    cdef Reading reading
    cdef int64_t trade_date, ts_recv, raw_offset, sequence, gaps
    cdef bint late
    cdef Cell cells[MAX_STEPS]

    def __init__(self, list outputs, bytes source, int partitions, int64_t time_offset, bint keep_tests, date_templates):
        if not 0 < partitions <= 256 or len(source) > MAX_SOURCE:
            raise ValueError("too many partitions, or too long a source name")
        self.outputs, self.source, self.partitions, self.keep_tests = outputs, source, partitions, keep_tests
        self.reading.time_offset = time_offset
        self.date_templates = tuple(date_templates)
        if len(self.date_templates) > MAX_DATE_FORMATS:
            raise ValueError("too many date formats")
        self.reading.dates.count = len(self.date_templates)
        for at, template in enumerate(self.date_templates):
            self.reading.dates.templates[at] = cell_of(template)

    def own(self, shards):
        for shard in range(self.partitions):
            self.owned[shard] = shard in shards

    def begin(self, int64_t trade_date, int64_t epoch_pivot, int64_t ts_recv, int64_t raw_offset):
        self.trade_date, self.ts_recv, self.raw_offset = trade_date, ts_recv, raw_offset
        self.reading.epoch_pivot = epoch_pivot

    def mark_sessions(self, sessions):
        for market in range(128):
            self.reading.sessions[market] = sessions.get(chr(market), 0)

    def number(self, sequence, bint late, int64_t gaps):
        self.sequence, self.late, self.gaps = -1 if sequence is None else sequence, late, gaps

    def one(self, Program program not None, bytes data not None):
        self.named_shard = 0
        if len(data) < program.size:
            return False
        self.cut(program, data)
        return self.emit(program, -1)

    def run_batch(
        self, dict programs, bytes payload not None, Py_ssize_t start, run, int64_t gaps, dict received, comparison=None
    ):
        """Big-endian messages that come in order, and plain repeats. `programs` go by code and length."""
        cdef int64_t high = run.high, latest = run.latest, began = run.began, settled = run.settled, stamp
        cdef const uint8_t* at
        cdef int code, length
        cdef Program program
        content = run.content
        cdef list sums = content.sums
        cdef int64_t block_end = len(sums) * content.size, expected = INT64_MAX, until = 0
        cdef uint64_t summand, run_sum = 0, compared_sum = 0
        cdef bint is_behind = False, is_stamped = False
        cdef Py_ssize_t first = start
        if comparison is not None:
            expected, until = comparison.next, comparison.until
        self.late, self.gaps, self.taken, self.repeated = False, gaps, 0, 0
        while 0 <= start <= len(payload) - 11:
            self.named_shard = 0
            at = <const uint8_t*>payload + start
            code, length = at[0] << 8 | at[1], at[2] << 8 | at[3]
            program = programs.get(<int64_t>code << 16 | length)
            if program is None or length != program.size + 11 or length > len(payload) - start:
                break
            if at[length - 1] != c'\r' or not checksum_holds(at + 8, program.size):
                break
            self.sequence = <uint32_t>at[4] << 24 | at[5] << 16 | at[6] << 8 | at[7]
            if self.sequence > expected or self.sequence == expected >= until:
                break
            summand = min(at[length - 3], at[length - 2]) << 8 | max(at[length - 3], at[length - 2])
            summand *= 2 * self.sequence + 1
            self.cut(program, at + 8)
            stamp = self.stamp(program)
            if settled < self.sequence <= high and 0 <= stamp <= latest:
                self.repeats += self.owned[0]
                self.repeated += 1
            elif self.sequence == high + 1 <= block_end and stamp >= 0 and self.emit(program, -1):
                high, latest, began = self.sequence, max(latest, stamp), began or stamp
                received[code] = received.get(code, 0) + 1
                run_sum += summand
            else:
                break
            is_behind, is_stamped = self.sequence < expected, is_stamped or stamp > 0
            if not is_behind:
                expected, compared_sum = expected + 1, compared_sum + summand
            self.taken += 1
            start += length
        run.high, run.latest, run.began = high, latest, began
        if run_sum:
            sums[len(sums) - 1] = (<uint64_t>sums[len(sums) - 1] + run_sum) & SUM_MASK
        if comparison is not None and start > first:
            comparison.next, comparison.total = expected, (<uint64_t>comparison.total + compared_sum) & SUM_MASK
            comparison.is_behind = is_behind
            if is_stamped or is_behind:
                comparison.is_placed = True
        return start

    def run_records(self, dict programs, dict securities, dict indices, bytes data not None, Py_ssize_t start, Py_ssize_t stop):
        """Snapshot records that start before `stop`."""
        cdef const uint8_t* at
        cdef int length
        cdef int64_t token
        cdef Program program
        cdef bytes name
        while 0 <= start < min(stop, len(data) - 7):
            self.named_shard = 0
            at = <const uint8_t*>data + start
            length = read_binary(Cell(at + 6, 2), False)
            program = programs.get(read_binary(Cell(at, 2), False) << 16 | length)
            if program is None or not program.size <= length <= len(data) - start:
                break
            self.cut(program, at)
            token = -1
            if program.token_cell >= 0:
                token = read_binary(self.cells[program.token_cell], False)
                name = (indices if program.naming == INDEX else securities).get(token, b"")
                if name is None or len(name) > MAX_ARGUMENT:
                    break
                self.give(program, cell_of(name))
            if program.last_cell >= program.cell_count + program.name_cells:
                self.cells[program.last_cell] = cell_of(program.file_cell)
            if not self.emit(program, token):
                break
            start += length
        return start

    def run_lines(self, dict programs, uint8_t separator, bytes text not None, Py_ssize_t start, Py_ssize_t stop):
        """Lines that start before `stop`: rows that open with a code, or with no separator, columns by length."""
        cdef const uint8_t* at
        cdef const uint8_t* end
        cdef Program program
        while 0 <= start < min(stop, len(text)):
            self.named_shard = 0
            at = <const uint8_t*>text + start
            end = <const uint8_t*>memchr(at, c'\n', min(len(text) - start, MAX_INPUT))
            if end == NULL:
                break
            if end > at:
                program = self.split(programs, separator, at, end) if separator else programs.get(end - at)
                if program is None or (not separator and end - at != program.size):
                    break
                if not separator:
                    self.cut(program, at)
                if not self.emit(program, -1):
                    break
            start += end - at + 1
        return start

    cdef inline void cut(self, Program program, const uint8_t* data) noexcept:
        cdef int cell
        for cell in range(program.cell_count):
            data += program.gaps[cell]
            self.cells[cell] = Cell(data, program.widths[cell])
            data += program.widths[cell]

    cdef inline void give(self, Program program, Cell name) noexcept:
        """An index's name, or a security's symbol and series with a NUL between."""
        cdef const uint8_t* nul = <const uint8_t*>memchr(name.start, 0, name.size)
        cdef int size = name.size if nul == NULL else nul + 1 - name.start
        self.cells[program.cell_count] = Cell(name.start, size)
        self.cells[program.cell_count + 1] = Cell(name.start + size, name.size - size)

    cdef Program split(self, dict programs, uint8_t separator, const uint8_t* at, const uint8_t* end):
        cdef const uint8_t* first
        cdef int count = 0, step, gap
        cdef Program program = None
        if end - at > 2 and at[2] == separator:
            program = programs.get(at[0] << 8 | at[1])
            at += 2
        elif end - at > 5 and at[5] == separator:  # the code as the number of its two letters
            program = programs.get(read_digits(at, 5))
            at += 5
        if program is None:
            return None
        gap = program.gaps[0]
        while at < end:
            first = at = at + 1
            while at < end and at[0] != separator:
                if at[0] == c'"' or at[0] == 0:
                    return None
                at += 1
            if gap:
                gap -= 1
            elif count < program.cell_count:
                self.cells[count] = Cell(first, at - first)
                count += 1
                gap = program.gaps[count]
            elif not is_blank(Cell(first, at - first)):
                return None
        if count < program.fewest_cells:
            return None
        for count in range(count, program.cell_count):
            self.cells[count] = Cell(end, 0)
        for step in range(program.step_count):
            count = program.steps[step].cell
            if program.steps[step].kind == CODE and not is_code(self.cells[count], program.widths[count]):
                return None
        return program

    cdef inline int64_t stamp(self, Program program) noexcept:
        """Unix seconds; 0 if the message has no time, and -1 if its time is unusual."""
        cdef int128 number
        cdef int64_t seconds
        if program.stamp_cell < 0:
            return 0
        if not read_number(self.cells[program.stamp_cell], 18, 0, &number):
            return -1
        seconds = <int64_t>number
        return seconds + self.reading.time_offset if to_unix(&seconds, &self.reading) else -1

    cdef bint emit(self, Program program, int64_t token) except -1:
        cdef uint8_t name[NAME_ROOM]
        cdef uint8_t record[RECORD_ROOM]
        cdef Cell* naming = self.cells + program.name_cell
        cdef Cell key = cell_of(self.source)
        cdef uint8_t* out
        cdef int shard = 0, step
        if program.naming != NONE:
            out = put_name(name, program.naming, naming, token, &self.reading.dates)
            if out == NULL or (not self.keep_tests and is_test(naming[program.naming in (CONTRACT, SPREAD)])):
                return False
            key = Cell(&name[0], out - name)
            shard = murmur2(key) % self.partitions
        if not self.owned[shard]:
            return True
        out = put_long(put_string(put_bytes(record, cell_of(program.frame)), cell_of(self.source)), self.trade_date)
        out = put_long(out, 0) if self.sequence < 0 else put_long(put_long(out, 1), self.sequence)
        out = put_long(put_long(out, self.ts_recv), self.raw_offset)
        out[0] = self.late
        out = put_long(out + 1, self.gaps)
        if program.naming != NONE:
            out = put_string(out, key)
        for step in range(program.step_count):
            out = put_field(out, &program.steps[step], self.cells, &self.reading)
            if out == NULL:
                self.named_shard = shard
                return False
        self.outputs.append((program.topic, to_bytes(record, out), to_bytes(key.start, key.start + key.size), shard))
        program.published += 1
        return True
