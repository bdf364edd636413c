cimport cython
from libc.stdint cimport uint8_t, uint64_t

from fh.rithmic.ticker.pushes.held cimport HeldPushes
from fh.rithmic.ticker.pushes.protobuf cimport Push
from fh.rithmic.ticker.pushes.text_table cimport TextTable
from fh.rithmic.ticker.pushes.writer cimport BookWriter

# OrderBook's update types.
cdef enum:
    CLEAR_ORDER_BOOK = 1
    NO_BOOK, SNAPSHOT_IMAGE, BEGIN, MIDDLE, END, SOLO

cdef enum:
    MAX_BATCH_FRAMES = 10_000
    MAX_UNFIT_LEVELS = 1000

@cython.final
cdef class LevelWriter(BookWriter):
    cdef readonly HeldPushes batch
    cdef TextTable bids
    cdef TextTable asks
    cdef set unfit
    cdef uint64_t images
    cdef bint images_are_news
    cdef readonly double begun_at
    cdef public bint is_timed
    cdef public bint may_resume

    cdef int _hold(self, Push push) except -1
    cdef bint _end_batch(self, Push last) except -1
    cdef bint _apply_frame(self, Push push) except -1
    cdef bint _apply_side(self, Push push, uint8_t side, TextTable prices) except -1
    cdef bint _remove_others(self, Push image, uint8_t side, TextTable prices) except -1
    cdef bint _show_unfit(self) except -1

cdef uint8_t _sides_of(Push push) noexcept nogil
