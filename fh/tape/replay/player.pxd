from libc.stdint cimport int64_t, uint64_t

from fh.book.publisher cimport Publisher
from fh.reader.clock cimport ReplayClock

cdef uint64_t forks

cdef class Track:
    cdef readonly Publisher publisher
    cdef readonly int64_t next_ts  # INT64_MAX at the end

    cdef int play(self) except -1

cdef class Player(ReplayClock):
    cdef readonly list tracks
    cdef int64_t end
    cdef uint64_t forks
    cdef object failure

    cdef bint _step(self, int64_t deadline) except -1
    cdef Track _first(self)
