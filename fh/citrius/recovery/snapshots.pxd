cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from fh.book.publisher cimport Publisher
from fh.citrius.books.book_sync cimport BookSync
from fh.citrius.books.directory cimport Directory
from fh.citrius.books.dispatcher cimport Dispatcher
from fh.citrius.books.listings cimport Listings
from fh.citrius.multicast.router cimport Router
from fh.citrius.recovery.replies cimport Replies
from fh.native_records cimport Counters
from ringbuf.native cimport Bytes

cdef enum:
    BOOK_ENTRY = 17
    BOOK_STATUS = 18
    BOOK_COMPLETE = 36
    REPLY_HEADER = 8
    ENTRY_BYTES = 49  # up to the reserved space
    STATUS_BYTES = 152
    COMPLETE_BYTES = 16
    STEPS_BETWEEN_READS = 32
    MAX_AHEAD = 1 << 24  # a snapshot further than this ahead of the lines is not believed

@cython.final
cdef class Snapshots:
    cdef Publisher publisher
    cdef Counters* counters
    cdef Router router
    cdef Replies replies
    cdef BookSync sync
    cdef Dispatcher dispatcher
    cdef Directory directory
    cdef Listings listings
    cdef object read_lines
    cdef int64_t steps
    cdef bint numbers_next
    cdef public int64_t failures  # errors, and snapshots that did not go with the lines, since the last that did

    cdef inline int _give_way(self) except -1
    cdef void _load(self, Bytes message, int64_t size, uint8_t channel) noexcept nogil
    cdef void _discard_loading(self, uint32_t request) noexcept nogil
    cdef bint _accepts(self, Bytes status, int64_t size, uint32_t instrument) noexcept nogil
