cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.citrius.books.book_sync cimport Stream
from fh.citrius.multicast.line_stats cimport LineStats
from fh.citrius.multicast.reorder_buffer cimport Buffered, ReorderBuffer
from fh.citrius.multicast.router cimport Router
from fh.citrius.multicast.source cimport Source
from fh.citrius.multicast.standing cimport Standing
from fh.citrius.wire.layout cimport Datagram
from fh.native_records cimport ChannelCounters, LineCounters
from ringbuf.native cimport Bytes

cdef enum:
    FAR = 4096  # one datagram alone is not believed about a longer jump than this
    IDLE_NS = 50_000_000  # a heartbeat sent this long after the last message cannot have crossed it

@cython.final
cdef class Arbiter:
    cdef Router router
    cdef ReorderBuffer buffer
    cdef LineStats lines
    cdef Source source
    cdef Standing standing
    cdef Stream* stream
    cdef ChannelCounters* counters
    cdef LineCounters* line_counters
    cdef uint8_t channel
    cdef int64_t timeout
    cdef bint minds_silence
    cdef bint takes_runs
    cdef bint heartbeat_is_last
    cdef int64_t last_number_signs

    cdef bint joined
    cdef int64_t advanced_at
    cdef int64_t advanced_sent  # by the vendor's clock, nothing that we lack was sent before this
    cdef int64_t latest_delay
    cdef int64_t opened_at
    cdef uint64_t gap_end  # the first number after the last gap, or where we joined
    cdef int64_t gap_sent  # the vendor's time on the latest block that was waiting then
    cdef Buffered believed  # the last unproven block or marker; `jumped` is cleared once its line has been heard

    cdef void receive(self, uint8_t line, Datagram* datagrams, int64_t count) noexcept nogil
    cdef void tick(self, int64_t now) noexcept nogil
    cdef void declare_gap(self, int64_t now) noexcept nogil
    cdef void set_blind(self, uint8_t line, uint8_t reason, int64_t now) noexcept nogil
    cdef void _receive(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef bint _is_refuted(self, Buffered* held) noexcept nogil
    cdef void _question_jumps(self, uint8_t line, uint64_t seq, int64_t count, int64_t ts) noexcept nogil
    cdef void _note_gap(self) noexcept nogil
    cdef bint _is_unproven(self, Buffered* held) noexcept nogil
    cdef void _take_unproven(self, Buffered* held, int64_t now) noexcept nogil
    cdef void _go_back_if_misled(self, uint8_t line, uint64_t seq, int64_t ts) noexcept nogil
    cdef bint _is_contested(self, Buffered* held) noexcept nogil
    cdef bint _is_valid(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef inline void _note_sighting(self, uint8_t line, Bytes block, int64_t ts) noexcept nogil
    cdef inline int64_t _run_length(self, uint8_t line, Datagram* datagrams, int64_t count) noexcept nogil
    cdef inline void _deliver_run(self, uint8_t line, Datagram* run, int64_t count) noexcept nogil
    cdef void _adopt(self, Bytes block, int64_t ts) noexcept nogil
    cdef void _heartbeat(self, uint8_t line, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef void _join(self, uint64_t seq, int64_t ts) noexcept nogil
    cdef void _wait(self, uint8_t line, uint64_t seq, Bytes block, int64_t size, int64_t ts) noexcept nogil
    cdef inline void _deliver(self, uint8_t line, Bytes block, int64_t ts) noexcept nogil
    cdef inline void _advance(self, uint8_t line, int64_t messages) noexcept nogil
    cdef void _release(self, int64_t now) noexcept nogil
    cdef inline int64_t _offset(self, uint64_t seq) noexcept nogil
    cdef inline bint _is_far_jump(self) noexcept nogil
