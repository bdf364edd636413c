cimport cython
from libc.stdint cimport int64_t, uint8_t

from fh.rithmic.ticker.pushes.protobuf cimport Push
from fh.rithmic.ticker.pushes.writer cimport BookWriter

cdef enum:
    HAS_LEAN_PRICE = 4  # the other presence bits are the sides' own numbers

@cython.final
cdef class QuoteWriter(BookWriter):
    cdef bint _set(self, Push push, uint8_t side) except -1

cdef int64_t _size_of(Push push, uint8_t side) noexcept nogil
