from libc.math cimport fabs
from libc.stdint cimport UINT32_MAX, int64_t

from fh.constants cimport NO_PRICE
from fh.native_records cimport Event

cdef enum:
    UNFIT = -1

cpdef int64_t to_units(double value, int64_t scale) noexcept nogil

# NO_PRICE if it does not fit, or is not a number.
cdef inline int64_t fixed_price(double value) noexcept nogil:
    cdef int64_t units = to_units(fabs(value), 1_000_000_000)
    return NO_PRICE if units == UNFIT else -units if value < 0 else units

# Whether an event's sizes are possible, and it has room for this count of orders.
cdef inline bint sizes_fit(const Event* event, int64_t orders) noexcept nogil:
    return event.size >= 0 and event.other_size >= 0 and 0 <= orders <= <int64_t>UINT32_MAX
