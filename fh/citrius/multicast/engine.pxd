cimport cython

from fh.book.publisher cimport Publisher
from fh.citrius.multicast.router cimport Router
from fh.citrius.books.book_sync cimport BookSync

@cython.final
cdef class Engine:
    cdef object settings
    cdef dict problems
    cdef readonly Publisher publisher
    cdef readonly BookSync sync
    cdef readonly Router router
    cdef readonly list arbiters
