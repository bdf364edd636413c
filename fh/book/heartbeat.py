"""The writer's signs of life, in the segment's header."""

from cython import bint, cast, pointer
from cython.cimports.fh.constants import STALL_NS
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint64_t
from cython.cimports.posix.time import CLOCK_MONOTONIC
from cython.cimports.ringbuf.native import address_of, clock_ns, store_release

from ringbuf.segment import Segment


class Heartbeat:
    def __init__(self, segment: Segment, *, for_ever: bool) -> None:
        self.beaten_at = cast(pointer[uint64_t], address_of(segment.header["heartbeat"]))
        self.progress = cast(pointer[uint64_t], address_of(segment.header["progress"]))
        if for_ever:
            self.beaten_at[0] = INT64_MAX

    def beat(self) -> bint:
        """Returns whether readers may have given up on us since the last."""
        last: int64_t = self.beaten_at[0]
        store_release(self.beaten_at, clock_ns(CLOCK_MONOTONIC))
        return last != 0 and clock_ns(CLOCK_MONOTONIC) - last > STALL_NS  # read again, as we may be stopped anywhere

    def show_progress(self) -> None:
        """Call in place of a beat while behind, so that the writer is not taken for frozen."""
        store_release(self.progress, clock_ns(CLOCK_MONOTONIC))

    def stop(self) -> None:
        store_release(self.beaten_at, 0)
