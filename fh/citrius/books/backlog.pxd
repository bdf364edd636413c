cimport cython
from libc.stdint cimport uint32_t

from fh.citrius.books.listings cimport Listing, Listings
from fh.native_records cimport Counters, Event

@cython.final
cdef class Backlog:
    cdef object memory
    cdef Listings listings
    cdef Counters* counters
    cdef Event* events
    cdef uint32_t* later
    cdef uint32_t capacity
    cdef uint32_t cursor

    cdef void keep(self, Event* event) noexcept nogil
    cdef Event* take(self, Listing* listing) noexcept nogil
