"""Notices data that arrives long after the vendor stamped it, as from a queue upstream of our socket.

A source that was prompt and is now late has fallen behind, and its books are not live. One that has never been
prompt may be delayed by contract, or be on another clock, so that is only reported.
"""

from cython import bint
from cython.cimports.fh.book.delay import CONFIRM_MS, DAY_MS, LONGEST_WAIT_MS
from cython.cimports.libc.stdint import int64_t


class DelayMonitor:
    """`now_ns` may be on any one clock. Times are kept in milliseconds."""

    def __init__(self, max_delay: float) -> None:
        self.limit = round(max_delay * 1000)
        self.delay = self.late_from = self.late_until = 0
        self.is_confirmed = self.was_prompt = False

    def sample(self, delay_ns: int64_t, now_ns: int64_t) -> None:
        """Give it the time of arrival less the vendor's stamp, for updates only: a snapshot's stamps are old anyway."""
        delay: int64_t = delay_ns // 1_000_000
        now: int64_t = now_ns // 1_000_000
        if delay >= DAY_MS:  # a missing stamp, or old traffic played again
            return
        if delay <= self.limit:
            self.was_prompt |= delay >= -self.limit
            self.late_until = 0
            return
        if now >= self.late_until:
            self.late_from = now
        self.delay = delay
        self.late_until = now + min(delay, LONGEST_WAIT_MS)  # if nothing comes for that long, the queue is empty
        self.is_confirmed = now - self.late_from >= CONFIRM_MS

    def delay_ms(self, now_ns: int64_t) -> int64_t:
        """How late the data is, or 0 if it is within the limit."""
        return self.delay if self.is_confirmed and now_ns // 1_000_000 < self.late_until else 0

    def has_fallen_behind(self, now_ns: int64_t) -> bint:
        return self.was_prompt and self.delay_ms(now_ns) != 0
