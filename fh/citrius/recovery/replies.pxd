cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from fh.book.publisher cimport Publisher
from fh.citrius.books.book_sync cimport BookSync
from fh.citrius.books.dispatcher cimport Dispatcher
from fh.citrius.wire.decoder cimport Decoder
from fh.native_records cimport Event
from ringbuf.native cimport Bytes

cdef enum:
    PARTICIPANT_BYTES = 14

@cython.final
cdef class Replies:
    cdef Dispatcher dispatcher
    cdef Publisher publisher
    cdef Decoder decoder
    cdef BookSync sync

    cdef void publish_status(self, Bytes status, int64_t size, uint32_t instrument) noexcept nogil
    cdef void _statuses(self, Bytes status, int64_t size, uint32_t instrument) noexcept nogil
    cdef uint8_t publish_entry(self, Bytes entry, uint32_t instrument) noexcept nogil
    cdef bint _is_unmarked_top(self, Event* quote) noexcept nogil
    cdef Event* _draft(self, Event* event, uint8_t kind, uint8_t code, uint32_t instrument) noexcept nogil
    cdef inline int64_t _price(self, Bytes field) noexcept nogil
