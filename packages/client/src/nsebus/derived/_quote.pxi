# A quote's fields by position, which costs a fraction of looking them up by name.

cdef struct Positions:
    Py_ssize_t trade_date, sequence, raw_offset, late, gaps, instrument, market_type, pre_open
    Py_ssize_t ts_event, total_quantity, total_turnover, last_price, open_price, high_price, low_price
    Py_ssize_t interval_open, interval_high, interval_low, interval_close


cdef Positions AT = {name: position for position, name in enumerate(Quote._fields)}
cdef Shape QUOTE = shape_of(Quote._fields)
cdef tuple NORMAL_MARKET = NORMAL


cdef inline bint is_normal(CompactRow quote) except -1:
    return field(quote, AT.market_type) in NORMAL_MARKET
