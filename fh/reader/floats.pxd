from libc.math cimport NAN
from libc.stdint cimport int64_t

from fh.constants cimport NO_PRICE

cdef inline double float_of(int64_t price) noexcept nogil:
    return NAN if price == NO_PRICE else price / 1e9
