cimport cython
from libc.stdint cimport uint64_t

@cython.final
cdef class Heartbeat:
    cdef uint64_t* beaten_at
    cdef uint64_t* progress

    cdef bint beat(self) noexcept nogil
    cpdef void show_progress(self) noexcept nogil
    cdef void stop(self) noexcept nogil
