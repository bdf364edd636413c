cimport cython
from libc.stdint cimport int64_t, uint8_t

from fh.book.delay cimport DelayMonitor
from fh.citrius.books.book_sync cimport Stream
from fh.citrius.multicast.line_stats cimport LineStats
from fh.citrius.multicast.router cimport Router
from fh.native_records cimport ChannelCounters

@cython.final
cdef class Standing:
    cdef Router router
    cdef LineStats lines
    cdef Stream* stream
    cdef ChannelCounters* counters
    cdef DelayMonitor delay
    cdef int64_t sampled_at
    cdef uint8_t[2] blind  # for each line, the Reason why it may be missing the latest messages

    cdef void set_doubt(self, uint8_t reason, int64_t now) noexcept nogil
    cdef uint8_t lasting_doubt(self, int64_t now) noexcept nogil
    cdef void set_blind(self, uint8_t line, uint8_t reason, bint is_in_place, int64_t now) noexcept nogil
    cdef void watch_delay(self, int64_t advanced_at, int64_t latest_delay, int64_t now) noexcept nogil
