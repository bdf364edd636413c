cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from fh.book.deep cimport DeepLevels, Level

# One side of one book.
ctypedef struct Ladder:
    Level* near  # worst first, so that a change at the touch moves almost nothing
    uint32_t count
    uint32_t deep

cdef enum:
    NO_ROOM = -1
    HIDDEN = 1 << 30  # a rank that no image shows

@cython.final
cdef class Levels:
    cdef object memory
    cdef DeepLevels deep
    cdef Level* near
    cdef int64_t width

    cdef void attach(self, Ladder* ladder, uint64_t number) noexcept nogil
    cdef int64_t change(self, Ladder* ladder, Level* change, bint absolute) noexcept nogil
    cdef void clear(self, Ladder* ladder) noexcept nogil
    cdef int64_t _insert(self, Ladder* ladder, int64_t index, Level* level) noexcept nogil
    cdef void _remove(self, Ladder* ladder, int64_t index) noexcept nogil
    cdef int64_t _change_deep(self, Ladder* ladder, Level* change, bint absolute) noexcept nogil

cdef inline void merge(Level* level, Level* change, bint absolute) noexcept nogil:
    level.size = change.size if absolute else level.size + change.size
    level.orders = change.orders if absolute else level.orders + change.orders
