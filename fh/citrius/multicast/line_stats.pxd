cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.citrius.multicast.reorder_buffer cimport Buffered
from fh.native_records cimport LineCounters
from ringbuf.ring cimport RingWriter

ctypedef struct Sighting:
    uint64_t seq
    uint64_t first  # the fingerprint of the block's first message
    int64_t ts
    uint8_t line

cdef enum:
    SIGHTINGS = 1024
    LATEST = 255  # as many messages as one block can hold
    ABSENT_NS = 1_000_000_000
    BELIEVABLE_JUMP = 1 << 24

@cython.final
cdef class LineStats:
    cdef object memory
    cdef LineCounters* counters
    cdef RingWriter lags
    cdef uint8_t channel
    cdef Sighting* sightings
    cdef uint64_t* expected
    cdef int64_t[2] jumps  # how far each line's latest block was past the one before
    cdef uint64_t[2] left_at  # what was expected of each line when its jump was last taken back

    cdef void count(self, uint8_t line, int64_t datagrams, int64_t size, int64_t first_ts, int64_t last_ts) noexcept nogil
    cdef inline void saw(self, uint8_t line, uint64_t seq, int64_t count, uint64_t first, int64_t ts) noexcept nogil
    cdef bint follows_on(self, uint8_t line, uint64_t seq) noexcept nogil
    cdef void retract(self, Buffered* held) noexcept nogil
    cdef void _take_back(self, uint8_t line) noexcept nogil
    cdef void compare(self, Buffered* held, uint64_t last) noexcept nogil
    cdef bint is_absent(self, uint8_t line) noexcept nogil
    cdef void start_at(self, uint64_t seq) noexcept nogil
