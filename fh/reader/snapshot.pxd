cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.native_records cimport Order, Progress
from fh.reader.entries cimport Entry
from fh.reader.mapping cimport Mapping
from ringbuf.ring cimport RingReader

cdef enum:
    BATCH = 4096

@cython.final
cdef class Snapshotter:
    cdef readonly Mapping mapping
    cdef readonly str holds
    cdef readonly uint64_t rows_scanned
    cdef int64_t _priority_offset
    cdef RingReader _ring
    cdef Progress* _progress
    cdef Order* _rows
    cdef uint64_t _row_count
    cdef uint64_t* _extra
    cdef uint64_t* _cleared_at
    cdef bint _has_levels

    cdef int64_t _scan(self, Entry* out, const uint8_t* wanted, uint64_t books, uint64_t start) noexcept nogil
