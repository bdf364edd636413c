from libc.stdint cimport int64_t

from fh.native_records cimport Event, Status

cdef void reset_status(Status* status) noexcept nogil
cdef void update_status(Status* status, Event* event) noexcept nogil
cdef bint describe_status(Status* status, int64_t index, Event* event) noexcept nogil
cdef void _trade(Status* status, Event* event) noexcept nogil
cdef void _statistic(Status* status, Event* event) noexcept nogil
cdef void _start_day(Status* status) noexcept nogil
