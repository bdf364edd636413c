cimport cython
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC_COARSE

from fh.constants cimport COARSE_CLOCK_NS, DEAD_NS
from fh.native_records cimport Counters, Instrument
from ringbuf.native cimport clock_ns, load_acquire, load_acquire32
from ringbuf.table cimport Table

cdef enum:
    LIFE_WORD = 2  # how many words past the heartbeat it lies
    OWNER_DIED = 1 << 30
    STATUS_STATE = 4  # the offset of a status row's state

# A heartbeat in the future is of another clock, and proves nothing. INT64_MAX is a replay's, which needs none.
cdef inline bint is_beating(const uint64_t* heartbeat) noexcept nogil:
    if load_acquire32(<const uint32_t*>(heartbeat + LIFE_WORD)) & OWNER_DIED:
        return False
    cdef int64_t beaten_at = load_acquire(heartbeat)
    if beaten_at == INT64_MAX:
        return True
    cdef int64_t age = clock_ns(CLOCK_MONOTONIC_COARSE) - beaten_at
    return -COARSE_CLOCK_NS < age < DEAD_NS and beaten_at != 0

@cython.final
cdef class Mapping:
    cdef readonly object segment
    cdef readonly Table instruments
    cdef readonly Table images
    cdef readonly Table statuses
    cdef readonly bint closed
    cdef Counters* counters
    cdef uint64_t* heartbeat
    cdef uint64_t[LIFE_WORD + 1] never
    cdef dict blanks

    cdef void copy(self, Table table, uint64_t row, uint8_t* out, bint alive) except *
    cdef Instrument* row(self, uint64_t instrument) except NULL
    cpdef str symbol(self, uint64_t instrument)
