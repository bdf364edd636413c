cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.tape.capture.frames cimport Frame, Frames
from ringbuf.native cimport Bytes

cdef enum:
    IPV4 = 0x0800
    UDP = 17
    IP_HEADER = 20
    UDP_HEADER = 8
    MORE_FRAGMENTS = 0x2000
    FRAGMENT_OFFSET = 0x1FFF
    FLOW_BITS = 10
    FLOWS = 1 << FLOW_BITS
    FLOW_PROBES = 8
    JITTER_NS = 1_000_000  # a flow's times may go back by this much without the clock having stepped

cdef enum:  # the checksums, which number the low bits of a mark
    OF_IP = 0
    OF_UDP = 1
    WRONG_BITS = 3

cdef enum:  # what a checksum shows
    RIGHT = 0
    WRONG = 1
    ABSENT = 2

ctypedef struct Row:
    int64_t ts
    uint64_t destination
    int64_t offset
    int64_t size

# What one sender sent to one destination, as one interface saw it.
ctypedef struct Flow:
    uint64_t key
    int64_t datagrams
    int64_t latest
    int64_t steps  # how often the clock had stepped back by then
    int64_t[2] wrong_checksums

cdef uint64_t word_sum(Bytes data, int64_t size) noexcept
cdef uint64_t folded(uint64_t total) noexcept
cdef int udp_verdict(Bytes ip, Bytes udp, int64_t size) noexcept

@cython.final
cdef class Packets:
    cdef Frames frames
    cdef readonly object fragments
    cdef bytearray joined
    cdef object memory
    cdef Flow* flows
    cdef int64_t* right_checksums
    cdef int64_t steps
    cdef Row* rows
    cdef uint64_t* marks
    cdef int64_t count
    cdef readonly int64_t unknown_link
    cdef readonly bint has_known_link
    cdef readonly int64_t snapped
    cdef readonly int64_t malformed
    cdef readonly int64_t corrupt
    cdef readonly int64_t excused

    cdef int64_t ip_offset(self, Frame* frame) noexcept
    cdef int add_frame(self, Frame* frame) except -1
    cdef int add_fragment(self, Frame* frame, Bytes ip, Bytes body, int64_t size, int of_ip) except -1
    cdef bint add_datagram(self, Frame* frame, Bytes ip, Bytes udp, int64_t size, int64_t offset, int of_ip) noexcept
    cdef Flow* flow_of(self, uint64_t key) noexcept
    cdef bint is_corrupt(self, Flow* flow, uint64_t mark) noexcept
    cdef list sift(self)
