cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.reader.mapping cimport Mapping
from ringbuf.table cimport Table

@cython.final
@cython.no_gc
@cython.freelist(16)
cdef class Top:
    cdef readonly int64_t bid_price
    cdef readonly int64_t bid_size
    cdef readonly int64_t ask_price
    cdef readonly int64_t ask_size
    cdef readonly uint64_t seq
    cdef readonly int64_t ts_recv
    cdef uint8_t _state

@cython.final
cdef class Book:
    cdef readonly str symbol
    cdef readonly uint32_t instrument
    cdef readonly object _feed
    cdef readonly Mapping _mapping
    cdef object _whole_book
    cdef object _scratch_memory
    cdef uint8_t* _scratch
    cdef uint64_t* _version
    cdef int64_t _depth

    cdef inline bint _is_alive(self) except -1
    cdef inline void _fill(self, Top top, const uint8_t* image) noexcept
    cdef inline object _record(self, Table table, bint alive)
