from libc.stdint cimport int64_t, uint32_t, uint64_t

from fh.native_records cimport Event

# The same as the dtype ENTRY.
ctypedef struct Entry:
    uint64_t order_id
    int64_t price
    int64_t size
    uint64_t priority
    uint64_t queued_at
    uint32_t instrument
    uint32_t orders
    uint64_t side

cdef int compare(const void* first, const void* second) noexcept nogil
cdef _set(dict entries, Event* event, uint64_t id, int64_t side, int64_t price, int64_t size)
cdef _apply_to_orders(dict entries, Event* event, uint64_t queued_at, int64_t offset)
