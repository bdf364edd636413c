from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.native_records cimport Counters, Event
from fh.rithmic.ticker.pushes.protobuf cimport Push, Text

cdef class Writer:
    cdef Publisher publisher
    cdef Counters* counters
    cdef readonly uint32_t instrument
    cdef Event subject

    cdef bint on_push(self, Push push) except -1
    cdef void about(self, int64_t ts_vendor_recv, int64_t ts_event, uint8_t flags, uint64_t seq) noexcept nogil
    cdef Event* draft(self, Event* event, uint8_t kind, uint8_t side, int64_t price, int64_t size) noexcept nogil
    cdef int64_t price(self, double value) noexcept nogil
    cdef uint8_t publish(self, Event* event, int64_t orders) noexcept nogil
    cdef bint statistic(self, uint8_t code, int64_t price, int64_t size) noexcept nogil

cdef class BookWriter(Writer):
    cdef object book
    cdef str name
    cdef public uint8_t state
    cdef public Writer trades
    cdef bint is_in_read

    cdef bint apply(self, Event* event, int64_t orders) except -1
    cdef int on_end_of_read(self) except -1

# 0 unless the id is the one way to write a number below 2**63, so that "7" and "007" stay different orders.
cdef inline uint64_t plain_number(Text order_id) noexcept nogil:
    cdef uint64_t number = 0
    cdef int64_t index
    if not 0 < order_id.length < 20 or order_id.start[0] == c'0':
        return 0
    for index in range(order_id.length):
        if not c'0' <= order_id.start[index] <= c'9':
            return 0
        number = 10 * number + (order_id.start[index] - c'0')
    return number if number <= <uint64_t>INT64_MAX else 0
