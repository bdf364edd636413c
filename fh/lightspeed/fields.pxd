from libc.stdint cimport int64_t, uint8_t, uint64_t

from ringbuf.native cimport Bytes

cdef enum:
    MAX_FIELDS = 11  # those of the longest message; any more are ignored
    MALFORMED = -1

ctypedef struct Field:
    Bytes text
    int64_t length

cdef void split(Bytes line, int64_t length, Field* fields) noexcept nogil
cdef uint8_t letter_of(Field field) noexcept nogil
cdef uint8_t side_of(Field field) noexcept nogil
cdef uint8_t cross_of(uint8_t letter) noexcept nogil
cdef int64_t number_of(Field field) noexcept nogil
cdef int64_t price_of(Field field) noexcept nogil
cdef uint64_t order_id_of(Field field, uint64_t seed) noexcept nogil
cdef bint is_name(Field field) noexcept nogil
cdef int64_t _digits(Bytes text, int64_t length) noexcept nogil
cdef bint _has_prefix(Field field) noexcept nogil
