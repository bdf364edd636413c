"""Each line's own losses, and its lag behind the other. Only counters depend on this."""

from cython import cast, pointer, sizeof
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.citrius.lines import BELIEVABLE_JUMP, SIGHTINGS, Sighting
from cython.cimports.fh.citrius.wire import past
from cython.cimports.fh.native_records import Lag, LineCounters
from cython.cimports.libc.stdint import INT32_MAX, int64_t, uint8_t, uint64_t
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate


class LinePair:
    def __init__(self, publisher: Publisher, channel: int) -> None:
        self.counters = cast(pointer[LineCounters], address_of(publisher.segment.region("lines")[2 * channel :]))
        self.lags = publisher.lags
        self.channel = channel
        self.memory = allocate(SIGHTINGS * sizeof(Sighting) + 2 * sizeof(uint64_t))
        self.sightings = cast(pointer[Sighting], address_of(self.memory))
        self.expected = cast(pointer[uint64_t], self.sightings + SIGHTINGS)

    def start_at(self, seq: uint64_t) -> None:
        self.expected[0] = self.expected[1] = seq

    def heard(self, line: uint8_t, size: int64_t, ts: int64_t) -> None:
        own, other = self.counters + line, self.counters + 1 - line
        own.datagrams += 1
        own.bytes += size
        own.ts_last = ts
        own.ts_missed = 0
        other.ts_missed = other.ts_missed or ts

    def saw(self, line: uint8_t, seq: uint64_t, count: int64_t, ts: int64_t) -> None:
        """An original block, or with no `count` a heartbeat."""
        jump = past(seq, self.expected[line])
        if jump < 0:
            self.counters[line].late += count != 0
        elif jump < BELIEVABLE_JUMP:
            self.counters[line].lost += jump
            self.expected[line] = seq + count
        elif -BELIEVABLE_JUMP < past(seq, self.expected[1 - line]) < BELIEVABLE_JUMP:
            self.expected[line] = seq + count  # back from a long absence
        if count == 0 or not self.counters[1].address[0]:  # or there is no line B
            return
        first = self.sightings + seq % SIGHTINGS
        if first.seq != seq or first.ts == 0:
            first.seq, first.ts, first.line = seq, ts, line
        elif first.line != line:
            # By the kernel's clock: after a backlog, the copy that we read first may be the later one.
            slower = self.counters + (line if ts >= first.ts else first.line)
            lag: int64_t = ts - first.ts if ts >= first.ts else first.ts - ts
            slower.lag_count += 1
            slower.lag_total_ns += lag
            slower.lag_max_ns = max(slower.lag_max_ns, cast(uint64_t, lag))
            first.ts = 0
            sample = cast(pointer[Lag], self.lags.append())
            sample.b_after_a = min(lag, INT32_MAX) * (-1 if slower == self.counters else 1)
            sample.channel = self.channel
            self.lags.commit()
