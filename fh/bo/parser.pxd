cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.native_records cimport Counters, Event
from ringbuf.native cimport Bytes

cdef enum:
    HEADER = 4
    MAX_MESSAGE = 4096
    LOGON_BYTES = 143
    LEVEL_BYTES = 94
    TRADE_BYTES = 54
    SYMBOL_ENUMS = 65536
    PRICE_SCALE = 1_000_000_000
    SIZE_SCALE = 100_000_000

ctypedef enum Use:
    UNSEEN
    FOLLOWED
    IGNORED  # the server sends it, and nobody wants it

# What one connection has said under one symbol enum.
ctypedef struct Stream:
    uint64_t statistics[4]  # as on the wire: last, volume, high, low
    uint64_t levels_seen
    uint32_t instrument
    uint32_t seq
    Use use
    bint has_updates  # a level has been changed or removed, which no snapshot does

@cython.final
cdef class Parser:
    cdef object memory
    cdef object listener
    cdef Publisher publisher
    cdef Counters* counters
    cdef Stream* streams
    cdef readonly bytes partial
    cdef readonly int64_t last_update_ts
    cdef bint big
    cdef bint stop_on_jump
    cdef uint32_t seq
    cdef uint32_t unnumbered

    cdef int _message(self, Bytes message, int64_t length) except -1
    cdef int _level(self, Bytes message) except -1
    cdef bint _is_update(self, Event* level) noexcept nogil
    cdef int _trade(self, Bytes message) except -1
    cdef int _open(self, Event* event, uint8_t kind, Stream* stream, Bytes stamp) except -1
    cdef void _statistics(self, Event* level, Stream* stream, Bytes fields) noexcept nogil
    cdef void _statistic(self, Event* cause, uint8_t code, int64_t price, int64_t size) noexcept nogil
    cdef inline int64_t _units(self, double value, int64_t scale) noexcept nogil
    cdef inline double _double(self, Bytes field) noexcept nogil
    cdef inline uint64_t _long(self, Bytes field) noexcept nogil
    cdef inline uint32_t _int(self, Bytes field) noexcept nogil
    cdef inline uint32_t _short(self, Bytes field) noexcept nogil

cdef inline uint32_t little32(Bytes p) noexcept nogil:
    return p[0] | p[1] << 8 | p[2] << 16 | <uint32_t>p[3] << 24

cdef inline uint64_t little64(Bytes p) noexcept nogil:
    return little32(p) | <uint64_t>little32(p + 4) << 32
