cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.citrius.hold cimport Hold
from fh.citrius.lines cimport LinePair
from fh.citrius.router cimport Router
from fh.citrius.tracker cimport Stream
from fh.native_records cimport ChannelCounters, LineCounters
from ringbuf.native cimport Bytes

cdef enum:
    FAR = 4096  # one datagram alone is not believed about a longer jump than this
    REWIND_BLOCKS = 8
    SECOND = 1_000_000_000

@cython.final
cdef class Arbiter:
    cdef Router router
    cdef Hold hold
    cdef LinePair lines
    cdef Stream* stream
    cdef ChannelCounters* counters
    cdef LineCounters* line_counters
    cdef uint8_t channel
    cdef int64_t timeout
    cdef int64_t silence
    cdef bint minds_silence
    cdef bint heartbeat_is_last

    cdef int64_t source  # this and the next are -1 for none
    cdef int64_t claimant
    cdef int64_t claimed_at
    cdef int64_t witnesses
    cdef bint joined
    cdef int64_t day_began  # the vendor's time when a smaller source last took over
    cdef int64_t heard_at
    cdef int64_t heard_sent  # the same moment, by the vendor's clock
    cdef int64_t advanced_at
    cdef int64_t opened_at
    cdef int64_t behind

    cdef void receive(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef void tick(self, int64_t now) noexcept nogil
    cdef void give_up(self, int64_t now) noexcept nogil
    cdef void set_flowing(self, bint flowing, int64_t ts) noexcept nogil
    cdef bint _is_sound(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef bint _takes_over(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef bint _has_rewound(self, Bytes block, int64_t size) noexcept nogil
    cdef void _adopt(self, Bytes block, int64_t ts) noexcept nogil
    cdef void _heartbeat(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef void _join(self, uint64_t seq, int64_t ts) noexcept nogil
    cdef void _wait(self, uint8_t line, uint64_t seq, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef inline void _deliver(self, uint8_t line, Bytes block, int64_t ts) noexcept nogil
    cdef void _release(self, int64_t now) noexcept nogil
    cdef inline int64_t _offset(self, uint64_t seq) noexcept nogil
    cdef inline bint _is_wild(self) noexcept nogil
