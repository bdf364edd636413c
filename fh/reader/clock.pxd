from libc.stdint cimport int64_t, uint64_t

cdef enum:
    POLLS_AFTER_A_WAIT = 100

cdef class ReplayClock:
    cdef readonly int64_t now
    cdef readonly bint has_ended
    cdef uint64_t moment  # it changes with each step, and whenever a reader is given something
    cdef int64_t polls_to_go
    cdef int64_t idle_polls
    cdef list cursors
    cdef readonly list awaited

    cdef bint _advance(self, int64_t deadline) except -1
    cdef bint _step(self, int64_t deadline) except -1
    cpdef int64_t deadline(self, object timeout) except? -1
    cdef bint on_empty_poll(self, uint64_t* empty_at) except -1
