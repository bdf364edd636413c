# What the writer and its readers must agree on about resting orders and levels.

from libc.stdint cimport int64_t, uint64_t

from fh cimport native_records as r
from fh.native_records cimport Event, Order

cdef inline int64_t size_of(const Order* order) noexcept nogil:
    return order.size | <int64_t>(order.mark >> 2 & 15) << 32

cdef inline uint64_t level_id(const Event* event) noexcept nogil:
    return <uint64_t>event.price << 1 | (event.side == r.SIDE_ASK)

# Whether an order keeps its place in the queue. Where the venue does not say, only a smaller size does.
cdef inline bint keeps_place(const Event* event) noexcept nogil:
    if event.kind != r.KIND_MODIFY or event.flags & r.FLAG_LOST_PRIORITY:
        return False
    return event.flags & r.FLAG_KEPT_PRIORITY or (event.price == event.other_price and event.size <= event.other_size)

# From the field at `offset`, if the venue has one. Lower goes first, and an order that has none goes last.
cdef inline uint64_t priority_of(const Event* event, int64_t offset) noexcept nogil:
    return (<const uint64_t*>(<const char*>event + offset))[0] - 1 if offset else 0
