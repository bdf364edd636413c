cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport realloc
from libc.string cimport memcpy

from ringbuf.native cimport Bytes

cdef extern from "<endian.h>" nogil:
    uint64_t le64toh(uint64_t)

# Named as in the schema. A size's 64-bit twin follows it, and the asks are in the order of the bids.
cpdef enum Field:
    UNUSED
    SYMBOL, EXCHANGE, PRESENCE_BITS, CLEAR_BITS, IS_SNAPSHOT, SEQUENCE_NUMBER, UPDATE_TYPE
    SSBOE, USECS, SOURCE_SSBOE, SOURCE_USECS, SOURCE_NSECS
    TRADE_PRICE, TRADE_SIZE, TRADE_SIZE_64, AGGRESSOR, EXCHANGE_ORDER_ID, AGGRESSOR_EXCHANGE_ORDER_ID
    NET_CHANGE, PERCENT_CHANGE, VOLUME, VWAP, LEAN_PRICE
    TRANSACTION_TYPE, DEPTH_PRICE, DEPTH_SIZE, DEPTH_SIZE_64, DEPTH_ORDER_PRIORITY
    PREV_DEPTH_PRICE, PREV_DEPTH_PRICE_FLAG
    BID_PRICE, BID_ORDERS, BID_SIZE, BID_SIZE_64, BID_IMPLICIT_SIZE, BID_IMPLICIT_SIZE_64, IMPL_BID_SIZE, IMPL_BID_SIZE_64
    ASK_PRICE, ASK_ORDERS, ASK_SIZE, ASK_SIZE_64, ASK_IMPLICIT_SIZE, ASK_IMPLICIT_SIZE_64, IMPL_ASK_SIZE, IMPL_ASK_SIZE_64

cdef enum:
    FIELDS = IMPL_ASK_SIZE_64 + 1
    RULE_BITS = 9
    KEPT_FOR_BYTES = 1 << 16  # the room that a longer message took is given back

# Wire types. The others open and close groups, or do not exist.
cdef enum:
    VARINT = 0
    FIXED_64 = 1
    DELIMITED = 2
    FIXED_32 = 5

ctypedef enum Type:
    INT32, UINT32, UINT64, BOOL, ENUM, DOUBLE, STRING

# How to read one field of one template.
ctypedef struct Rule:
    uint64_t key  # the template << 32 | the field's number; 0 if the slot is free
    uint32_t members  # of an enum: bit n is set if n is one
    uint8_t field
    uint8_t type
    uint8_t wire_type
    uint8_t is_repeated

ctypedef struct Text:
    Bytes start
    int64_t length

@cython.final
cdef class Push:
    cdef Rule rules[1 << RULE_BITS]
    cdef uint64_t template_tag
    cdef uint32_t counts[FIELDS]
    cdef uint32_t rooms[FIELDS]
    cdef uint64_t* values[FIELDS]  # a double's bits, a number with its sign extended, or a text's offset << 32 | length
    cdef Text payload
    cdef readonly uint32_t template_id
    cdef readonly int64_t unknown_fields
    cdef bint has_lost_a_field  # one that we keep came with another wire type, and so reads as if it were absent
    cdef int64_t ts_recv

    cdef bint parse(self, Bytes payload, int64_t length) except -1
    cdef bint parse_as(self, uint32_t template_id, Bytes payload, int64_t length) except -1
    cdef void _release(self) noexcept nogil
    cdef inline Rule* _rule(self, uint64_t template_id, uint64_t number) noexcept nogil
    cdef bint _unpack(self, Rule* rule, Bytes at, Bytes end) except -1
    cdef inline int _store(self, Rule* rule, uint64_t value) except -1

cdef inline void* resized(void* memory, size_t size) except NULL:
    memory = realloc(memory, size)
    if memory == NULL:
        raise MemoryError
    return memory

cdef inline bytes bytes_of(Text text):
    return text.start[:text.length]

cdef inline int64_t count_of(Push push, uint8_t field) noexcept nogil:
    return push.counts[field]

# A value that was not sent reads as zero, or as empty, so no index can reach outside a message.

cdef inline uint64_t number_at(Push push, uint8_t field, int64_t index) noexcept nogil:
    return push.values[field][index] if index < push.counts[field] else 0

cdef inline uint64_t number_of(Push push, uint8_t field) noexcept nogil:
    return number_at(push, field, 0)

cdef inline double double_at(Push push, uint8_t field, int64_t index) noexcept nogil:
    cdef uint64_t bits = number_at(push, field, index)
    cdef double value
    memcpy(&value, &bits, 8)
    return value

cdef inline Text text_at(Push push, uint8_t field, int64_t index) noexcept nogil:
    cdef uint64_t place = number_at(push, field, index)
    cdef Text text
    text.start, text.length = push.payload.start + (place >> 32), <uint32_t>place
    return text

cdef inline uint8_t size_field(Push push, uint8_t field) noexcept nogil:
    return field + 1 if push.counts[field + 1] else field

# The wire numbers sides as we do.
cdef inline uint8_t on_side(uint8_t bid_field, uint8_t side) noexcept nogil:
    return bid_field + (side - 1) * (<int>ASK_PRICE - <int>BID_PRICE)

cdef inline int64_t vendor_time(Push push) noexcept nogil:
    return number_of(push, SSBOE) * 1_000_000_000 + number_of(push, USECS) * 1000

cdef inline int64_t exchange_time(Push push) noexcept nogil:
    cdef uint64_t fraction = number_of(push, SOURCE_NSECS) or number_of(push, SOURCE_USECS) * 1000
    return number_of(push, SOURCE_SSBOE) * 1_000_000_000 + fraction

cdef Bytes read_varint(Bytes at, Bytes end, int64_t most_bytes, uint64_t* value) noexcept nogil
cdef Bytes read_value(Bytes at, Bytes end, uint64_t wire_type, uint64_t* value) noexcept nogil
cdef Bytes read_field(Bytes at, Bytes end, uint64_t* tag, uint64_t* value) noexcept nogil
