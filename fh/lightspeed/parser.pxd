cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.lightspeed.clock cimport EasternClock
from fh.lightspeed.fields cimport Field
from fh.native_records cimport Counters, Event
from ringbuf.native cimport Bytes

cdef enum:
    MAX_LINE = 4096
    ECN_BYTES = 4

# One instrument, on one connection.
ctypedef struct Subscription:
    uint8_t participant  # 0 if it has not been subscribed
    uint8_t answered
    uint8_t is_settled  # its first ES or EC has come
    uint32_t read  # the last in which its snapshot made progress

@cython.final
cdef class Parser:
    cdef object memory
    cdef object listener
    cdef Publisher publisher
    cdef Counters* counters
    cdef EasternClock clock
    cdef Subscription* subscriptions
    cdef bytes partial
    cdef readonly int64_t last_update_ts
    cdef bint has_imbalances
    cdef uint32_t read
    cdef uint64_t seed
    cdef Field* fields  # of the line in hand
    cdef uint8_t* symbol
    cdef bint malformed

    cdef int _line(self, Bytes line, int64_t length) except -1
    cdef int _book_line(self, uint8_t letter) except -1
    cdef int _note_progress(self, uint32_t instrument, bint is_last) except -1
    cdef void _drop_imbalance(self, uint32_t instrument) noexcept nogil
    cdef int _apply(self, Event* event) except -1
    cdef void _read_order(self, Event* event, uint8_t letter) noexcept nogil
    cdef void _read_trade(self, Event* event) noexcept nogil
    cdef void _arca_imbalance(self) noexcept nogil
    cdef void _inet_imbalance(self) noexcept nogil
    cdef void _publish_imbalance(self, Event* event, Event* detail, const char* ecn) noexcept nogil
    cdef int64_t _spell(self, Field ticker, const char* ecn) noexcept nogil
    cdef int64_t _number(self, Field field) noexcept nogil
    cdef int64_t _price(self, Field field) noexcept nogil
    cdef int64_t _time(self, Field field, bint is_past) noexcept nogil
    cdef void _read_imbalance(self, Event* event, Field field) noexcept nogil
