cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from fh.tape.capture.frames cimport Frame, Frames
from ringbuf.native cimport Bytes, big16, big32, big64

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

# Folds to the sum of the 16-bit words, as 65,536 counts as 1 in the Internet checksum.
cdef inline uint64_t word_sum(Bytes data, int64_t size) noexcept nogil:
    cdef uint64_t total = 0, words
    while size >= 8:
        words = big64(data)
        total += (words >> 32) + <uint32_t>words
        data += 8
        size -= 8
    if size & 4:
        total += big32(data)
    if size & 2:
        total += big16(data + (size & 4))
    if size & 1:
        total += data[size - 1] << 8
    return total

cdef inline uint64_t folded(uint64_t total) noexcept nogil:
    return (total - 1) % 0xFFFF + 1  # no sum here is 0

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

    cdef inline int64_t ip_offset(self, Frame* frame) noexcept
    cdef inline int add_frame(self, Frame* frame) except -1
    cdef int add_fragment(self, Frame* frame, Bytes ip, Bytes body, int64_t size, int of_ip) except -1
    cdef inline bint add_datagram(self, Frame* frame, Bytes ip, Bytes udp, int64_t size, int64_t offset, int of_ip) noexcept
    cdef inline Flow* flow_of(self, uint64_t key) noexcept
    cdef bint is_corrupt(self, Flow* flow, uint64_t mark) noexcept
    cdef list sift(self)
