cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.citrius.books.backlog cimport Backlog
from fh.citrius.books.listings cimport Listings
from fh.citrius.books.participant_books cimport ParticipantBooks
from fh.citrius.wire.layout cimport Ciphers
from fh.native_records cimport Counters

# A channel, as its arbiter has delivered it so far.
ctypedef struct Stream:
    Ciphers ciphers
    uint64_t last  # every message up to this one was delivered or given up
    uint64_t last_fingerprint  # the fingerprint of that message, or 0 if it was given up
    int64_t sent  # the vendor's time on the last block
    uint32_t source
    bint ahead  # some of its books have a snapshot newer than `last`
    uint64_t ahead_until
    bint flowing  # datagrams are arriving, and our place in the sequence is not in doubt
    uint8_t doubt  # the Reason, while it is not flowing
    bint intact  # nothing was lost since the start multicast
    int64_t restarted_on  # the trading day on which a new source last cut its books off
    bint lost_at_exchange  # so the book server's books may be wrong too
    bint delivered  # any block at all, from this source
    bint ended
    uint64_t end  # the number of the end multicast
    bint misnumbered
    bint out_of_turn  # the block that is being delivered may be older than the one before it
    bint needs_catalog  # symbols may have been described while we were not listening

@cython.final
cdef class BookSync:
    cdef object memory
    cdef Publisher publisher
    cdef Counters* counters
    cdef Listings listings
    cdef Backlog backlog
    cdef ParticipantBooks participants
    cdef Stream* streams
    cdef uint32_t* wanted
    cdef readonly uint32_t wanted_count
    cdef bint has_server
    cdef bint server_up
    cdef bint numbers_by_book
    cdef public bint catalog_wanted
    cdef public bint catalog_in_doubt  # a gap may have hidden a description
    cdef public bint catalog_may_lag  # a series was described that the server may yet count as ours
    cdef public bint ids_dropped

    cdef void forget(self, uint32_t instrument, bint for_good) noexcept nogil
    cdef void lose(self, uint32_t instrument, uint64_t floor, uint8_t reason) noexcept nogil
    cdef void want(self, uint32_t instrument) noexcept nogil
    cdef void lose_channel(self, uint8_t channel, uint8_t reason) noexcept nogil
    cdef void lose_through(self, uint8_t channel, uint64_t through) noexcept nogil
    cdef void forget_channel(self, uint8_t channel) noexcept nogil
    cdef void show_channel(self, uint8_t channel) noexcept nogil
    cdef uint64_t floor_of(self, uint32_t instrument) noexcept nogil
    cdef void show(self, uint32_t instrument) noexcept nogil
