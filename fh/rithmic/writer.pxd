cimport cython

from fh.book.publisher cimport Publisher
from fh.native_records cimport Event

@cython.final
cdef class Writer:
    cdef Publisher publisher
    cdef Event subject
    cdef readonly int fault
