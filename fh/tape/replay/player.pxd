cimport cython

from fh.book.publisher cimport Publisher
from fh.native_records cimport ImageHead

@cython.final
cdef class Player:
    cdef Publisher publisher

    cdef void _show(self, ImageHead* image) noexcept nogil
