cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from fh.book.hashmap cimport HashMap
from fh.book.publisher cimport Publisher
from fh.citrius.books.listings cimport Listings
from fh.native_records cimport Event
from ringbuf.native cimport Bytes

cdef enum:
    NAME_BYTES = 16

@cython.final
cdef class ParticipantBooks:
    cdef object memory
    cdef Publisher publisher
    cdef Listings listings
    cdef HashMap numbers
    cdef uint8_t* names

    cdef void quote(self, Event* quote) noexcept nogil
    cdef void follow(self, uint32_t parent) noexcept nogil
    cdef void clear(self, uint32_t parent) noexcept nogil
    cdef void _side(self, Event* best) noexcept nogil
    cdef uint32_t _register(self, Event* best) noexcept nogil
