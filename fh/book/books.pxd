cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.hashmap cimport Entry, HashMap
from fh.book.levels cimport Ladder, Levels
from fh.native_records cimport Event, ImageHead

# One cache line.
ctypedef struct Book:
    Ladder ladders[2]  # bids, asks
    uint64_t seq
    int64_t ts_event
    uint32_t epoch  # orders of an earlier epoch were cleared
    uint32_t orders
    uint8_t state
    uint8_t listed
    uint8_t changed  # the levels that an image shows differ from the last image
    uint8_t queued

ctypedef struct Order:
    Entry entry  # id, instrument, and as value: epoch << 2 | side
    int64_t price
    int64_t size

ctypedef enum Outcome:
    APPLIED
    UNKNOWN_ORDER
    DUPLICATE_ORDER
    OVERFILL
    INVALID_ORDER
    ORDERS_FULL
    LEVELS_FULL

cdef enum:
    EPOCH_MASK = (1 << 30) - 1
    MAX_ORDER_SIZE_BITS = 36  # so that no level's total can overflow

@cython.final
cdef class Books:
    cdef object memory
    cdef Book* all
    cdef Levels levels
    cdef HashMap orders
    cdef int64_t depth
    cdef uint64_t max_orders
    cdef uint64_t resting
    cdef uint64_t cleared
    cdef uint64_t sweep_slot

    cdef void warm(self, Event* event) noexcept nogil
    cdef void warm_levels(self, Event* event) noexcept nogil
    cdef Outcome apply(self, Event* event) noexcept nogil
    cdef bint has_order(self, uint32_t instrument, uint64_t order_id) noexcept nogil
    cdef void draw(self, Book* book, ImageHead* image) noexcept nogil
    cdef void _sweep(self) noexcept nogil
    cdef inline Outcome _add(self, Book* book, Event* event, uint64_t order_id) noexcept nogil
    cdef inline Outcome _amend(self, Book* book, Event* event) noexcept nogil
    cdef inline Outcome _reduce(self, Book* book, Order* order, Event* event) noexcept nogil
    cdef inline void _remove(self, Book* book, Order* order) noexcept nogil
    cdef inline Outcome _change(
        self, Book* book, uint8_t side, int64_t price, int64_t size, int64_t orders, bint absolute
    ) noexcept nogil
    cdef inline void _set_best(self, Book* book, uint8_t side, int64_t price, int64_t size, int64_t orders) noexcept nogil
    cdef void _clear(self, Book* book) noexcept nogil

cdef inline bint rests(Book* book, Entry* entry) noexcept nogil:
    return entry.value != 0 and entry.value >> 2 == book.epoch
