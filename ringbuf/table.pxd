cimport cython
from libc.stdint cimport uint8_t, uint64_t

cdef enum:
    VERSION_BYTES = 8
    TRIES = 1000

@cython.final
cdef class Table:
    cdef object memory
    cdef readonly object dtype
    cdef readonly uint64_t count
    cdef uint8_t* rows
    cdef uint64_t stride
    cdef uint64_t record_bytes

    cdef uint8_t* peek(self, uint64_t row) noexcept nogil
    cdef uint8_t* begin(self, uint64_t row) noexcept nogil
    cdef void end(self, uint64_t row) noexcept nogil
    cdef bint copy(self, uint64_t row, uint8_t* out) noexcept nogil
    cdef inline uint64_t* _version(self, uint64_t row) noexcept nogil
