# A quote's fields by position, which costs a fraction of looking them up by name. Part of _day.pyx.

cdef struct Positions:
    Py_ssize_t late, gaps, instrument, market_type, pre_open, ts_event, total_quantity, total_turnover
    Py_ssize_t last_price, open_price, high_price, low_price
    Py_ssize_t interval_open, interval_high, interval_low, interval_close


cdef Positions AT = {name: position for position, name in enumerate(Quote._fields)}
cdef Py_ssize_t QUOTE_WIDTH = len(Quote._fields)


cdef inline object field(quote, Py_ssize_t position):
    return <object>PyTuple_GET_ITEM(quote, position)


cdef inline int64_t number_of(sent) except? -1:
    """0 for one that was not sent."""
    return 0 if sent is None else <int64_t>sent
