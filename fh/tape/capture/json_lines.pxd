cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from fh.tape.capture.packets cimport Row
from ringbuf.native cimport Bytes

cdef enum:
    FLUSH_BYTES = 1 << 16
    MAX_LINE_BYTES = 4096  # the longest has four prices of 255 places, and under 1,000 bytes besides
    MAX_FIELDS = 32
    MAX_LABEL_BYTES = 96
    AT_NBBO = 11

cdef enum:  # kinds of field
    NUMBER = 0
    PRICE = 1
    TEXT = 2

ctypedef struct Label:
    int64_t size
    char[MAX_LABEL_BYTES] text

ctypedef struct Field:
    Label label
    int kind
    int64_t offset
    int64_t size

ctypedef struct Form:
    Label label  # empty if there is no such message
    int64_t size
    int64_t count
    Field[MAX_FIELDS] fields

cdef int set_label(Label* label, str text) except -1
cdef int set_form(Form* form, str opening, object fields, str comma) except -1

@cython.final
cdef class JsonLines:
    cdef object memory
    cdef Form* forms
    cdef Form* appendages
    cdef uint8_t* start
    cdef uint8_t* end
    cdef readonly dict lines

    cdef int add_datagram(self, Row* row, Bytes block) except -1
    cdef bint put_block(self, int64_t ts, bytes line, Bytes block, int64_t size) noexcept
    cdef bint put_message(self, Bytes message, int64_t size) noexcept
    cdef bint put_fields(self, Form* form, Bytes body, int64_t size) noexcept
    cdef void put(self, const char* text, int64_t size) noexcept
    cdef void put_text(self, const char* text) noexcept
    cdef void put_number(self, uint64_t number) noexcept
    cdef void put_price(self, uint64_t mantissa, int64_t places) noexcept
    cdef bint put_name(self, Bytes text, int64_t size) noexcept
