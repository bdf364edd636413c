cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from fh.book.books cimport Book, Books, Outcome
from fh.native_records cimport Counters, Event, Instrument, Status
from ringbuf.native cimport Bytes
from ringbuf.ring cimport RingWriter
from ringbuf.table cimport Table

cdef enum:
    SYMBOL_BYTES = 48
    RESTATED_PER_BEAT = 4096
    REASON_BITS = 0xFF

@cython.final
cdef class Publisher:
    cdef readonly object segment
    cdef object memory
    cdef Books books
    cdef uint32_t* symbols
    cdef RingWriter events
    cdef RingWriter updates
    cdef RingWriter lags
    cdef Table instruments
    cdef Table images
    cdef Table statuses
    cdef Counters* counters
    cdef uint64_t* heartbeat
    cdef uint64_t* reasons
    cdef uint64_t* reason_counts
    cdef uint8_t suspension
    cdef Event* context
    cdef uint32_t* queue
    cdef uint64_t queued
    cdef bint wall_clock

    cpdef void begin(self, int64_t ts_recv) noexcept nogil
    cdef Event* draft(self, Event* event, uint8_t kind, uint32_t instrument) noexcept nogil
    cdef void warm(self, Event* events, int64_t count) noexcept nogil
    cdef Outcome publish(self, Event* event) noexcept nogil
    cdef int64_t publish_run(self, Event* events, int64_t count, uint8_t first_kind, uint8_t last_kind) noexcept nogil
    cdef Outcome apply(self, Event* event) noexcept nogil
    cdef void update_status(self, Event* event, int64_t ahead) noexcept nogil
    cdef void announce(self, Event* event) noexcept nogil
    cpdef void flush(self) noexcept nogil

    cdef uint32_t find(self, Bytes symbol, int64_t length) noexcept nogil
    cdef bint is_listed(self, Bytes symbol, int64_t length) noexcept nogil
    cdef uint32_t register(self, Bytes symbol, int64_t length, uint8_t channel, uint8_t size_decimals) noexcept nogil
    cdef Instrument* instrument(self, uint32_t instrument) noexcept nogil
    cdef Status* status(self, uint32_t instrument) noexcept nogil
    cpdef void unlist(self, uint32_t instrument, uint8_t reason) noexcept nogil
    cdef void announce_unlisted(self, uint32_t instrument) noexcept nogil
    cpdef void store_listed(self, uint32_t instrument, bint listed) noexcept nogil
    cpdef void set_live(self, uint32_t instrument) noexcept nogil
    cpdef void set_stale(self, uint32_t instrument, uint8_t reason) noexcept nogil
    cpdef void set_syncing(self, uint32_t instrument, uint8_t reason) noexcept nogil
    cdef void set_state(self, uint32_t instrument, uint8_t state, uint8_t reason) noexcept nogil
    cpdef void set_unfit_levels(self, uint32_t instrument, bint anywhere, bint far_ask) noexcept nogil
    cpdef void suspend(self, uint8_t reason) noexcept nogil
    cdef bint store_state(self, uint32_t instrument, uint8_t state, uint8_t reason) noexcept nogil
    cdef void announce_status(self, uint32_t instrument) noexcept nogil
    cpdef void clear(self, uint32_t instrument, uint64_t seq) noexcept nogil
    cpdef void restate(self, uint32_t instrument, uint8_t statistic) noexcept nogil
    cpdef void beat(self) noexcept nogil
    cpdef void show_progress(self) noexcept nogil

    cdef inline uint32_t* _symbol_slot(self, Bytes symbol, int64_t length) noexcept nogil
    cdef void _show(self, uint32_t instrument) noexcept nogil
    cdef void _tally(self, uint32_t instrument, int64_t change) noexcept nogil
    cdef void _announce_state(self, uint32_t instrument) noexcept nogil
    cdef void _publish_state(self, uint32_t instrument) noexcept nogil
    cdef void _fail(self, uint32_t instrument, Outcome outcome) noexcept nogil
    cdef bint _beat_is_late(self) noexcept nogil
    cdef inline void _queue(self, uint32_t instrument) noexcept nogil
    cdef inline int64_t _now(self) noexcept nogil
    cdef inline void _commit_events(self, int64_t now) noexcept nogil
