"""Which of the vendor's servers a channel follows, and when to begin again with another.

A damaged header must not cost every book, so a new source is believed only when something else agrees.
"""

from cython import bint, cast
from cython.cimports.fh.citrius.multicast.source import REWIND_BLOCKS
from cython.cimports.fh.citrius.multicast.standing import Standing
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.citrius.wire.layout import is_start, past
from cython.cimports.fh.constants import SECOND
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t
from cython.cimports.ringbuf.native import Bytes, big32, big64


class Source:
    def __init__(self, standing: Standing, silence_timeout: float) -> None:
        self.stream = standing.stream
        self.counters = standing.counters
        self.line_counters = standing.lines.counters
        self.silence = round(silence_timeout * 1e9)
        self.id = self.rival = -1
        self.rival_at = self.datagrams = self.received_at = self.received_sent = self.day_began = self.behind = 0

    def gives_way(self, line: uint8_t, block: Bytes, size: int64_t, ts: int64_t) -> bint:
        """To the source of this block, which is another."""
        other: int64_t = big32(block + wire.AT_SOURCE)
        if block[wire.AT_TRANSMISSION] == wire.RETRANSMISSION:
            return False
        if self.datagrams < 2 or ts - self.received_at > self.silence:
            return True
        sent: int64_t = big64(block + wire.AT_SENT)
        if sent < self.day_began:
            return False  # a straggler from yesterday, however large its identifier
        # The identifier is a time of day, so tomorrow's may be the smaller.
        later_by = past(sent, self.received_sent)
        is_later: bint = later_by > (0 if is_start(block, size) else self.silence)
        if other < self.id and not self.stream.ended and not is_later:
            return False
        other_line_is_silent: bint = ts - cast(int64_t, self.line_counters[1 - line].ts_last) > self.silence
        if is_start(block, size) or other == self.rival or other_line_is_silent:
            return True
        self.rival, self.rival_at = other, ts
        return False

    def has_rewound(self, block: Bytes, size: int64_t) -> bint:
        """Whether old numbers keep coming on new blocks: then it is our place in the stream that is wrong."""
        if is_start(block, size) and self.started_at > 1 and past(big64(block + wire.AT_SEQ), self.started_at) < 0:
            return True  # the other line's start message had a damaged number
        # With nothing lost since the start, our place is right, unless this is another day with the same identifier.
        margin: int64_t = self.silence if self.stream.intact else SECOND
        if self.stream.sent == 0 or past(big64(block + wire.AT_SENT), self.stream.sent) < margin:
            return False
        self.behind += REWIND_BLOCKS // 2 if is_start(block, size) else 1
        return self.behind >= REWIND_BLOCKS

    def follow(self, block: Bytes) -> None:
        other: uint32_t = big32(block + wire.AT_SOURCE)
        if other < self.id and self.datagrams >= 2:
            self.day_began = big64(block + wire.AT_SENT)
        if other != self.id:
            self.datagrams = 0
        self.counters.source_changes += self.id >= 0
        self.id = self.counters.source_id = other
        self.rival = -1
        self.rival_at = self.behind = self.started_at = 0
