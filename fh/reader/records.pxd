cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

cdef enum:
    RECORD_BYTES = 128
    AT_KIND = 4  # an update has its state here

ctypedef enum Reading:
    SIGNED
    UNSIGNED
    WORD
    BYTE
    TEXT
    FLOAT_PRICE
    FLOAT_SIZE

@cython.no_gc
@cython.freelist(16)
cdef class Record:
    cdef readonly str feed
    cdef readonly str symbol
    cdef uint64_t[16] words  # RECORD_BYTES, aligned
    cdef readonly uint8_t size_decimals

@cython.final
cdef class Field:
    cdef readonly str column
    cdef readonly uint64_t kinds
    cdef readonly bint is_derived
    cdef int64_t offset
    cdef Reading reading
    cdef tuple values

@cython.final
@cython.no_gc
cdef class Update(Record):
    pass

@cython.final
@cython.no_gc
cdef class Event(Record):
    pass

@cython.final
@cython.no_gc
cdef class Trade(Record):
    pass
