cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC_COARSE

from fh.constants cimport DEAD_NS
from fh.native_records cimport Counters
from ringbuf.native cimport clock_ns, load_acquire
from ringbuf.table cimport Table

cdef inline bint is_beating(const uint64_t* heartbeat) noexcept nogil:
    return clock_ns(CLOCK_MONOTONIC_COARSE) - <int64_t>load_acquire(heartbeat) < DEAD_NS

@cython.final
cdef class Mapping:
    cdef readonly object segment
    cdef readonly Table instruments
    cdef readonly Table images
    cdef readonly Table statuses
    cdef readonly bint closed
    cdef Counters* counters
    cdef uint64_t* heartbeat
    cdef uint64_t never
    cdef dict blanks

    cdef void copy(self, Table table, uint64_t row, uint8_t* out, bint alive) except *
