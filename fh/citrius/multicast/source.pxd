cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.citrius.books.book_sync cimport Stream
from fh.native_records cimport ChannelCounters, LineCounters
from ringbuf.native cimport Bytes

cdef enum:
    REWIND_BLOCKS = 8

@cython.final
cdef class Source:
    cdef int64_t id  # this and `rival` are -1 for none
    cdef int64_t datagrams
    cdef int64_t received_at
    cdef int64_t received_sent  # the same moment, by the vendor's clock
    cdef int64_t behind  # new blocks in a row with old numbers
    cdef int64_t rival  # a source that one datagram alone has claimed
    cdef int64_t rival_at
    cdef int64_t day_began  # the vendor's time when a smaller source last took over
    cdef uint64_t started_at  # the number of its start message, if we joined there
    cdef int64_t silence
    cdef Stream* stream
    cdef ChannelCounters* counters
    cdef LineCounters* line_counters

    cdef bint gives_way(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef bint has_rewound(self, Bytes block, int64_t size) noexcept nogil
    cdef void follow(self, Bytes block) noexcept nogil
