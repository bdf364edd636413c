cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

ctypedef struct Entry:
    uint64_t id
    uint32_t scope
    uint32_t value  # 0 marks an empty slot

cdef extern from *:
    ctypedef unsigned long long uint128_t "unsigned __int128"

# Every bit of the result depends on every bit of `x`, for one multiplication.
cdef inline uint64_t mix(uint64_t x) noexcept nogil:
    cdef uint128_t product = <uint128_t>x * 0x9E3779B97F4A7C15ULL
    return <uint64_t>product ^ <uint64_t>(product >> 64)

cdef inline uint64_t hash_of(uint64_t id, uint32_t scope, uint64_t seed) noexcept nogil:
    return mix(id ^ seed * (scope + 1ULL))

cdef inline uint64_t digest(const uint8_t* text, int64_t length) noexcept nogil:
    cdef uint64_t total = length
    cdef int64_t index
    for index in range(length):
        total = (total ^ text[index]) * 0x100000001B3ULL
    return total

@cython.final
cdef class HashMap:
    cdef object memory
    cdef Entry* entries
    cdef uint64_t slots
    cdef uint64_t seed

    cdef Entry* find(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef void remove(self, Entry* entry) noexcept nogil
    cdef void warm(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef inline uint64_t _home(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef inline uint64_t _after(self, uint64_t slot) noexcept nogil
