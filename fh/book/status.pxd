from libc.stdint cimport int64_t, uint8_t

from fh cimport native_records as r
from fh.constants cimport NO_INSTRUMENT
from fh.native_records cimport Event, Status

cdef inline bint changes_status(Event* event) noexcept nogil:
    if event.flags & (r.FLAG_ONE_PARTICIPANT | r.FLAG_UNAPPLIED) or event.instrument == NO_INSTRUMENT:
        return False
    return event.kind == r.KIND_EXECUTE or r.KIND_TRADE <= event.kind < r.KIND_INSTRUMENT

# An indication or an imbalance comes as a trading status, and neither starts nor ends a halt.
cdef inline bint is_notice(uint8_t status) noexcept nogil:
    return status == r.TRADING_STATUS_NOT_APPLICABLE or (
        r.TRADING_STATUS_PRICE_INDICATION <= status <= r.TRADING_STATUS_NO_CLOSING_IMBALANCE
    )

cdef void reset_status(Status* status) noexcept nogil
cdef void update_status(Status* status, Event* event) noexcept nogil
cdef bint describe_status(Status* status, int64_t index, Event* event) noexcept nogil
cdef void _trade(Status* status, Event* event) noexcept nogil
cdef void _statistic(Status* status, Event* event) noexcept nogil
cdef void _drop_imbalance(Status* status) noexcept nogil
cdef void _start_day(Status* status) noexcept nogil
