cimport cython
from libc.stdint cimport int64_t

cdef enum:
    CONFIRM_MS = 1000  # one old stamp among fresh ones proves nothing
    LONGEST_WAIT_MS = 900_000
    DAY_MS = 86_400_000

@cython.final
cdef class DelayMonitor:
    cdef int64_t limit
    cdef int64_t delay
    cdef int64_t late_from
    cdef int64_t late_until
    cdef bint is_confirmed
    cdef bint was_prompt

    cpdef void sample(self, int64_t delay_ns, int64_t now_ns) noexcept nogil
    cpdef int64_t delay_ms(self, int64_t now_ns) noexcept nogil
    cpdef bint has_fallen_behind(self, int64_t now_ns) noexcept nogil
