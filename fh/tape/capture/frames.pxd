cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ringbuf.native cimport Bytes

cdef enum:
    MAX_RECORD_BYTES = 16 << 20
    MAX_FOUND_BYTES = 1 << 19  # of a record that a search after damage may settle on
    MAX_INTERFACES = 1024
    NEAR_SECONDS = 86400
    FILE_HEADER = 24
    RECORD_HEADER = 16

cdef enum:  # pcapng's blocks and options
    INTERFACE = 1
    OLD_PACKET = 2
    SIMPLE_PACKET = 3
    PACKET = 6
    TS_RESOLUTION = 9
    TS_OFFSET = 14

cdef enum:  # formats
    UNKNOWN = 0
    PCAP_MICROSECONDS = 1
    PCAP_NANOSECONDS = 2
    PCAPNG = 3

cdef enum:  # what a step came to
    STARVED = 0
    FOUND = 1
    PASSED = 2

ctypedef struct Frame:
    int64_t ts
    Bytes data
    int64_t size
    int64_t link_type
    int64_t interface
    bint doubtful  # damage follows it, and may have begun inside it

ctypedef struct Interface:
    int64_t link_type
    int64_t offset_seconds
    uint64_t tick_ns  # 0 unless a tick is a whole number of nanoseconds and there is no offset
    uint64_t max_ticks
    uint8_t resolution

cdef inline uint32_t little32(Bytes at) noexcept nogil:
    return at[0] | <uint32_t>at[1] << 8 | <uint32_t>at[2] << 16 | <uint32_t>at[3] << 24

cdef inline bint is_near(int64_t seconds, int64_t other) noexcept nogil:
    return other < 0 or -NEAR_SECONDS < seconds - other < NEAR_SECONDS

cdef int format_at(Bytes header) noexcept

@cython.final
cdef class Frames:
    cdef readonly bytes chunk
    cdef Bytes data
    cdef int64_t size
    cdef int64_t at
    cdef bint is_last
    cdef bint is_lost
    cdef readonly int format
    cdef bint is_big_endian
    cdef int64_t link_type
    cdef int64_t seconds
    cdef int64_t ts
    cdef object memory
    cdef Interface* interfaces
    cdef int64_t interface_count
    cdef readonly int64_t count
    cdef readonly int64_t damaged_places
    cdef readonly str first_damage
    cdef str overhang
    cdef readonly bint is_cut

    cdef int read(self, Frame* frame) except -1
    cdef inline uint32_t u16(self, Bytes at) noexcept
    cdef inline uint32_t u32(self, Bytes at) noexcept
    cdef int file_header(self) except -1
    cdef inline int record(self, Frame* frame) except -1
    cdef inline bint is_record(self, Bytes header, int64_t seconds) noexcept
    cdef int block(self, Frame* frame) except -1
    cdef int add_interface(self, Bytes body, int64_t size) except -1
    cdef int64_t time_of(self, Interface* interface, uint64_t ticks) except -2
    cdef int wait_for(self, int64_t size) except -1
    cdef int lose_place(self, str reason) except -1
    cdef int note_damage(self, str reason) except -1
    cdef int search(self) except -1
    cdef int64_t span_of_candidate(self, Bytes head) noexcept
