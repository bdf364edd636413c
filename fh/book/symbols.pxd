cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.books cimport Books
from fh.book.outbox cimport Outbox
from fh.book.states cimport BookStates
from fh.native_records cimport Counters, Instrument
from ringbuf.native cimport Bytes
from ringbuf.table cimport Table

@cython.final
cdef class SymbolTable:
    cdef object memory
    cdef uint32_t* slots
    cdef Books books
    cdef Outbox outbox
    cdef BookStates states
    cdef Table instruments
    cdef Table images
    cdef Table statuses
    cdef Counters* counters

    cdef uint32_t find(self, Bytes symbol, int64_t length) noexcept nogil
    cdef bint is_listed(self, Bytes symbol, int64_t length) noexcept nogil
    cdef uint32_t register(self, Bytes symbol, int64_t length, uint8_t channel, uint8_t size_decimals) noexcept nogil
    cdef Instrument* row(self, uint32_t instrument) noexcept nogil
    cdef void announce_unlisted(self, uint32_t instrument) noexcept nogil
    cpdef void store_listed(self, uint32_t instrument, bint listed) noexcept nogil
    cdef inline uint32_t* _slot(self, Bytes symbol, int64_t length) noexcept nogil
    cdef void warm(self, Bytes symbol, int64_t length) noexcept nogil
    cdef bint is_named(self, uint32_t instrument, Bytes symbol, int64_t length) noexcept nogil
    cdef uint64_t _home(self, Bytes symbol, int64_t length) noexcept nogil
