cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

# How every entry begins. A map with a wider stride keeps its own fields behind these.
ctypedef struct Entry:
    uint64_t id
    uint32_t scope
    uint32_t value  # 0 marks an empty slot

cdef inline uint64_t mix(uint64_t x) noexcept nogil:
    x = (x ^ (x >> 32)) * 0x9E3779B97F4A7C15ULL
    return (x ^ (x >> 29)) * 0xBF58476D1CE4E5B9ULL

cdef inline uint64_t digest(const uint8_t* text, int64_t length) noexcept nogil:
    cdef uint64_t total = length
    cdef int64_t index
    for index in range(length):
        total = (total ^ text[index]) * 0x100000001B3ULL
    return total

@cython.final
cdef class HashMap:
    cdef object memory
    cdef uint8_t* entries
    cdef uint64_t slots
    cdef uint64_t stride
    cdef uint64_t seed

    cdef Entry* at(self, uint64_t slot) noexcept nogil
    cdef Entry* find(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef void remove(self, Entry* entry) noexcept nogil
    cdef void warm(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef inline uint64_t _home(self, uint64_t id, uint32_t scope) noexcept nogil
    cdef inline uint64_t _after(self, uint64_t slot) noexcept nogil
