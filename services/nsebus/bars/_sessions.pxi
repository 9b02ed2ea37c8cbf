# Where a trade falls among a day's sessions. Part of _day.pyx.

cdef int64_t ONE_MINUTE = MINUTE
cdef int64_t GRACE = 30 * MINUTE  # how far outside a session a trade may be, and still join it


cdef struct Place:
    int64_t time  # the moment at which the trade counts
    int64_t origin  # the open from which its bars are laid
    int64_t start, end  # no bar of it reaches beyond these
    bint is_outside  # whether the calendar cannot account for it


@cython.final
cdef class Sessions:
    cdef:
        list sessions
        int64_t open, close  # the first and the last
        int64_t first_close

    def __init__(self, sessions):
        self.sessions = list(sessions)
        (self.open, self.first_close), self.close = sessions[0], sessions[-1][1]

    cdef Place place(self, int64_t time, quote, status) except *:
        cdef int64_t opens, closes, next_open = INT64_MAX
        cdef Py_ssize_t number = len(self.sessions) - 1
        if time < self.first_close:
            return Place(max(time, self.open), self.open, self.open, self.first_close, time < self.open - GRACE)
        while time < self.sessions[number][0]:
            next_open = self.sessions[number][0]
            number -= 1
        opens, closes = self.sessions[number]
        if time < closes:
            return Place(time, opens, opens, closes, False)
        # After a reopening that the calendar does not know, the close that it gives means nothing.
        if time <= closes + GRACE and status.reopenings_before(quote) <= number:
            return Place(closes - 1, opens, opens, closes, False)
        if time >= next_open - GRACE:
            return Place(next_open, next_open, next_open, self.sessions[number + 1][1], False)
        return Place(time, opens, closes, next_open, True)
