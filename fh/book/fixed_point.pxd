from libc.stdint cimport int64_t

cdef enum:
    UNFIT = -1

cpdef int64_t to_units(double value, int64_t scale) noexcept nogil
