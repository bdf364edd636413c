cimport cython
from libc.stdint cimport int64_t, uint32_t

from fh.native_records cimport Counters
from fh.rithmic.connection.inbox cimport Inbox
from fh.rithmic.ticker.pushes.protobuf cimport Push
from fh.rithmic.ticker.pushes.text_table cimport TextTable
from fh.rithmic.ticker.pushes.writer cimport BookWriter, Writer

cdef enum:
    MAX_NAME_BYTES = 64  # no contract's name is as long

@cython.final
cdef class PushRouter(Inbox):
    cdef Push push
    cdef Counters* counters
    cdef TextTable instruments  # by name
    cdef list writers  # by instrument
    cdef list in_read
    cdef object cancelling
    cdef uint32_t book_template
    cdef uint32_t trade_template
    cdef int64_t news_time
    cdef bint has_news

    cdef int _route(self) except -1
    cdef int _report_unknown_contract(self) except -1
    cdef BookWriter _find(self)
    cdef int _write(self, Writer writer) except -1
