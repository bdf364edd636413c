"""Whether a channel is in good standing. While anything is known against it, none of its books is live."""

from cython import bint, cast, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.delay import DelayMonitor
from cython.cimports.fh.citrius.multicast.line_stats import LineStats
from cython.cimports.fh.citrius.multicast.router import Router
from cython.cimports.fh.native_records import ChannelCounters
from cython.cimports.libc.stdint import int64_t, uint8_t
from cython.cimports.ringbuf.native import address_of


class Standing:
    def __init__(self, router: Router, lines: LineStats, max_delay: float) -> None:
        self.router = router
        self.lines = lines
        self.stream = router.sync.streams + lines.channel
        channels = router.publisher.segment.region("channels")
        self.counters = cast(pointer[ChannelCounters], address_of(channels[lines.channel :]))
        self.counters.flowing, self.counters.reason, self.counters.delay_ms = False, r.REASON_STARTING, 0
        self.delay = DelayMonitor(max_delay)
        self.sampled_at = 0
        self.blind = [r.REASON_NONE, r.REASON_NONE]

    def set_doubt(self, reason: uint8_t, now: int64_t) -> None:
        if self.stream.doubt != reason:
            self.stream.doubt = self.counters.reason = reason
            self.stream.flowing = self.counters.flowing = reason == r.REASON_NONE
            self.router.refresh(self.lines.channel, now)

    def lasting_doubt(self, now: int64_t) -> uint8_t:
        """What a message in its right place does not clear."""
        self.stream.ended &= self.stream.end == self.stream.last
        if self.stream.ended:
            return r.REASON_SOURCE_ENDED
        for line in range(2):
            if self.blind[line] and (self.blind[1 - line] or self.lines.is_absent(1 - line)):
                return self.blind[line]
        return r.REASON_DELAYED if self.delay.has_fallen_behind(now) else r.REASON_NONE

    def set_blind(self, line: uint8_t, reason: uint8_t, is_in_place: bint, now: int64_t) -> None:
        had_doubt: uint8_t = self.lasting_doubt(now)
        self.blind[line] = reason
        doubt = self.lasting_doubt(now)
        if doubt or (had_doubt == self.stream.doubt and is_in_place):
            self.set_doubt(doubt, now)

    def watch_delay(self, advanced_at: int64_t, latest_delay: int64_t, now: int64_t) -> None:
        if advanced_at != self.sampled_at:
            self.sampled_at = advanced_at
            self.delay.sample(latest_delay, now)
        self.counters.delay_ms = self.delay.delay_ms(now)
        is_behind: bint = self.delay.has_fallen_behind(now)
        if self.stream.doubt == (r.REASON_NONE if is_behind else r.REASON_DELAYED):
            self.set_doubt(self.lasting_doubt(now), now)
