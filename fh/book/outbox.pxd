cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from posix.time cimport CLOCK_REALTIME

from fh.book.books cimport Book
from fh.native_records cimport Event
from ringbuf.native cimport clock_ns
from ringbuf.ring cimport RingWriter

@cython.final
cdef class Outbox:
    cdef object memory
    cdef RingWriter events
    cdef Event* context  # what each new event starts from
    cdef uint32_t* queue  # the books whose images are due
    cdef uint64_t queued
    cdef bint wall_clock

    cdef Event* draft(self, Event* event, uint8_t kind, uint32_t instrument) noexcept nogil
    cdef void announce(self, Event* event) noexcept nogil

# These are on the path of every datagram, so they are inlined into the publisher.

cdef inline int64_t publication_time(Outbox outbox) noexcept nogil:
    return clock_ns(CLOCK_REALTIME) if outbox.wall_clock else outbox.context.ts_recv

cdef inline void queue_image(Outbox outbox, Book* book, uint32_t instrument) noexcept nogil:
    if not book.queued:
        book.queued = True
        outbox.queue[outbox.queued] = instrument
        outbox.queued += 1

cdef inline void commit_events(Outbox outbox, int64_t now) noexcept nogil:
    cdef uint64_t position
    for position in range(outbox.events.committed, outbox.events.position):
        (<Event*>outbox.events.slots)[position & outbox.events.mask].ts_publish = now
    outbox.events.commit()
