cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.citrius.backlog cimport Backlog
from fh.citrius.listings cimport Listing, Listings
from fh.citrius.quoters cimport Quoters
from fh.citrius.wire cimport Ciphers
from fh.native_records cimport KIND_STATISTIC, STATISTIC_NEW_DAY, Counters, Event
from ringbuf.native cimport Bytes

# A channel, as its arbiter has delivered it so far.
ctypedef struct Stream:
    Ciphers ciphers
    uint64_t last  # every message up to this one was delivered or given up
    int64_t sent  # the vendor's time on the last block
    uint32_t source
    bint ahead  # some of its books have a snapshot newer than `last`
    uint64_t ahead_until
    bint flowing  # the lines are heard, and nothing casts doubt on our place in them
    bint intact  # nothing was lost since the start multicast
    bint delivered  # any block at all, from this source
    bint ended
    bint misnumbered
    bint needs_catalog  # symbols may have been described while we were not listening

cdef inline bint is_new_day(Event* event) noexcept nogil:
    return event.kind == KIND_STATISTIC and event.code == STATISTIC_NEW_DAY

@cython.final
cdef class Tracker:
    cdef object memory
    cdef Publisher publisher
    cdef Counters* counters
    cdef Listings listings
    cdef Backlog backlog
    cdef Quoters quoters
    cdef Stream* streams
    cdef uint32_t* wanted
    cdef readonly uint32_t wanted_count
    cdef bint has_server
    cdef bint server_up
    cdef bint depth_feed
    cdef public bint catalog_wanted

    cdef void route(self, Event* events, int64_t count, Stream* stream) noexcept nogil
    cdef bint apply(self, Event* event) noexcept nogil
    cdef uint32_t describe(self, Bytes symbol, uint64_t book_id, uint8_t channel, bint by_catalog) noexcept nogil
    cdef void forget(self, uint32_t instrument, bint for_good) noexcept nogil
    cdef void lose(self, uint32_t instrument, uint64_t floor) noexcept nogil
    cdef void want(self, uint32_t instrument) noexcept nogil
    cdef void heal(self, uint32_t instrument) noexcept nogil
    cdef void lose_channel(self, uint8_t channel, bint sparing_ahead) noexcept nogil
    cdef void forget_channel(self, uint8_t channel) noexcept nogil
    cdef void show_channel(self, uint8_t channel) noexcept nogil
    cdef void _route_with_care(self, Event* event, Stream* stream) noexcept nogil
    cdef bint _replay(self, Event* event) noexcept nogil
    cdef void _show(self, uint32_t instrument) noexcept nogil
