from libc.stdint cimport int64_t, uint8_t

from fh.citrius.multicast.engine cimport Engine
from fh.tape.replay.player cimport Track

# The dtype ROW of a capture's batch, with a line's number in place of the destination.
ctypedef struct Row:
    int64_t ts
    int64_t line
    int64_t offset
    int64_t size

cdef enum:
    TICK_NS = 100_000

cdef class CaptureTrack(Track):
    cdef Engine engine
    cdef object batches
    cdef object batch
    cdef uint8_t* data
    cdef Row* row
    cdef Row* end
    cdef int64_t ticked_at
    cdef bint is_waiting  # for a missing message

    cdef int play(self) except -1
