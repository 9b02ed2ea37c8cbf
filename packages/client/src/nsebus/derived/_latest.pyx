# cython: boundscheck=False, wraparound=False
"""The plain case of `Latest.apply`. Compiled, since every quote passes through."""

from libc.stdint cimport int64_t

from nsebus.avro._compact cimport CompactRow, Shape, checked, field, number

from nsebus.avro._compact import shape_of
from nsebus.derived.rows import NORMAL, Quote

include "_quote.pxi"


def keep_newer(quotes, dict kept not None, set changed not None, int64_t day_ends):
    cdef CompactRow quote
    cdef list unusual = []
    for each in quotes:
        quote = checked(each, QUOTE)
        if is_normal(quote):
            instrument = field(quote, AT.instrument)
            rival = kept.get(instrument)
            if rival is not None and is_plainly_newer(quote, checked(rival, QUOTE), day_ends):
                kept[instrument] = quote
                changed.add(instrument)
            else:
                unusual.append(quote)
    return unusual


cdef inline bint is_plainly_newer(CompactRow quote, CompactRow rival, int64_t day_ends) except -1:
    cdef int64_t stamp = number(quote, AT.ts_event), rivals_stamp = number(rival, AT.ts_event)
    if number(quote, AT.trade_date) != number(rival, AT.trade_date) or max(stamp, rivals_stamp) >= day_ends:
        return False
    if stamp != rivals_stamp:
        return stamp > rivals_stamp
    if number(quote, AT.total_quantity) != number(rival, AT.total_quantity):
        return number(quote, AT.total_quantity) > number(rival, AT.total_quantity)
    if number(quote, AT.sequence) < number(rival, AT.sequence):
        return False
    return number(quote, AT.raw_offset) >= number(rival, AT.raw_offset)
