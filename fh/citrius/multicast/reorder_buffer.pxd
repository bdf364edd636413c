cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ringbuf.native cimport Bytes

ctypedef struct Buffered:
    uint64_t seq
    int64_t arrived
    uint64_t position  # of its bytes, counted from the last time that the buffer was empty
    int64_t size  # 0 for a marker: proof that the messages before `seq` were sent
    uint8_t line
    uint8_t count
    uint8_t seen_twice
    uint8_t jumped  # it did not follow on from its own line's last block, so its number may be damaged
    uint8_t vouched  # it is no copy of message `own_seq`: that has been seen, or its line has had time to say so
    uint8_t passed  # its line has carried on as if it had not jumped
    uint8_t inherited  # it counts as a jump because the block before it is misnumbered
    uint8_t misnumbered  # one of its messages has come under another number, or another under its number
    uint8_t unseen  # message `own_seq` went by before it came, and could not be compared
    uint64_t own_seq  # the number that would have followed on
    uint64_t own_next  # where its line would go on, if that is its true number
    uint64_t first  # the fingerprint of its first message
    int64_t sent

@cython.final
cdef class ReorderBuffer:
    cdef object memory
    cdef Buffered* blocks
    cdef uint8_t* store
    cdef uint64_t capacity
    cdef uint64_t written
    cdef uint64_t floor
    cdef int64_t count
    cdef int64_t most
    cdef uint64_t last_jump  # no block after this number has jumped, so a search for those can stop there

    cdef bint has_room(self, int64_t size) noexcept nogil
    cdef bint add(self, Buffered* held, Bytes block) noexcept nogil
    cdef Bytes bytes_of(self, Buffered* held) noexcept nogil
    cdef void drop(self, int64_t count) noexcept nogil
    cdef void remove(self, int64_t index) noexcept nogil
    cdef void mark_copies(self, Bytes block) noexcept nogil
    cdef void compare_overlap(self, Buffered* held, uint64_t last, uint64_t expected) noexcept nogil
    cdef bint inherits_doubt(self, Buffered* held) noexcept nogil
    cdef Buffered* pass_by(self, uint8_t line, uint64_t seq, int64_t count) noexcept nogil
    cdef bint is_borne_out(self, Buffered* held) noexcept nogil
    cdef bint is_discredited(self, Buffered* held) noexcept nogil
    cdef bint stands_alone(self, Buffered* held) noexcept nogil
    cdef bint is_corroborated(self, int64_t within) noexcept nogil
