cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

ctypedef struct Level:
    int64_t key  # the price, negated for asks: larger is better on both sides
    int64_t size
    int64_t orders

ctypedef struct Node:
    Level level
    uint32_t worse
    uint32_t better

@cython.final
cdef class DeepLevels:
    cdef object memory
    cdef Node* nodes
    cdef uint32_t capacity
    cdef uint32_t used
    cdef uint32_t spare

    cdef Level* find(self, uint32_t root, int64_t key) noexcept nogil
    cdef bint insert(self, uint32_t* root, Level* level) noexcept nogil
    cdef void remove(self, uint32_t* root, int64_t key) noexcept nogil
    cdef Level* best(self, uint32_t root) noexcept nogil
    cdef void clear(self, uint32_t root) noexcept nogil
    cdef inline uint32_t* _toward(self, uint32_t node, int64_t key) noexcept nogil
    cdef inline void _release(self, uint32_t node) noexcept nogil
