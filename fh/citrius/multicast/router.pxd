cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.citrius.books.book_sync cimport Stream, BookSync
from fh.citrius.books.directory cimport Directory
from fh.citrius.books.dispatcher cimport Dispatcher
from fh.citrius.books.listings cimport Listings
from fh.citrius.wire.decoder cimport Decoder
from fh.citrius.wire.layout cimport Datagram
from fh.native_records cimport Counters, Event
from ringbuf.native cimport Bytes

cdef enum:
    CACHED_IDS = 1024  # up to about this many stay in the cache, and prefetching would only add work
    RUN_MESSAGES = 32  # a run ends with the block that takes it this far, so that its events stay in the cache

ctypedef struct Lookup:
    uint64_t book_id  # as it is on the wire
    uint32_t instrument

cdef int64_t count_singles(Datagram* run, uint32_t* ends, int64_t start, int64_t count) noexcept nogil

@cython.final
cdef class Router:
    cdef object memory
    cdef Publisher publisher
    cdef Counters* counters
    cdef Decoder decoder
    cdef Listings listings
    cdef BookSync sync
    cdef Dispatcher dispatcher
    cdef Directory directory
    cdef Event* blank
    cdef Event* batch

    cdef void deliver_run(self, uint8_t channel, Datagram* run, int64_t count) noexcept nogil
    cdef void deliver(self, uint8_t channel, Bytes block, int64_t skip, int64_t ts) noexcept nogil
    cdef void deliver_unsequenced(self, uint8_t channel, Bytes block, int64_t ts) noexcept nogil
    cdef void skip(self, uint8_t channel, uint64_t resume, int64_t ts) noexcept nogil
    cdef void distrust(self, uint8_t channel, uint64_t through, int64_t ts) noexcept nogil
    cdef void join(self, uint8_t channel, uint64_t first, int64_t ts) noexcept nogil
    cdef void change_source(self, uint8_t channel, Bytes block, bint is_first, int64_t ts) noexcept nogil
    cdef void refresh(self, uint8_t channel, int64_t ts) noexcept nogil
    cdef inline Stream* begin(self, uint8_t channel, int64_t ts) noexcept nogil
    cdef inline void _warm_ids(self, uint8_t channel, Bytes block) noexcept nogil
    cdef inline int64_t _decode(
        self, uint8_t channel, Bytes block, Bytes message, uint64_t seq, int64_t ts, Lookup* last, Event* event
    ) noexcept nogil
    cdef inline void _route(self, int64_t count, Stream* stream) noexcept nogil
    cdef void _administer(self, uint8_t channel, Bytes message) noexcept nogil
    cdef bint _is_short_of_room(self, uint8_t channel, int64_t today) noexcept nogil
    cdef void _describe(self, uint8_t channel, Bytes message) noexcept nogil
    cdef void _gap(self, uint8_t channel, uint8_t origin, uint64_t first, uint64_t count) noexcept nogil
