cimport cython
from libc.stdint cimport int64_t

cdef enum:
    HOUR_MS = 3_600_000
    READINGS = 6  # yesterday, today and tomorrow, each on either side of a change of the clocks
    SKEW_MS = 300_000  # how far the server's clock may be ahead of ours

@cython.final
cdef class EasternClock:
    cdef object memory
    cdef int64_t* hours  # the UTC milliseconds at which each hour of the clock may have begun
    cdef int64_t now
    cdef int64_t day_start
    cdef int64_t day_end

    cpdef bint advance(self, int64_t ts_recv) except -1
    cpdef int64_t to_utc(self, int64_t stamp, bint is_past) noexcept nogil
