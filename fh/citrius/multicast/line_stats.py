"""Each line's own losses, its lag behind the other, and the blocks that they have lately brought."""

from cython import bint, cast, pointer, sizeof
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.citrius.multicast.line_stats import ABSENT_NS, BELIEVABLE_JUMP, LATEST, SIGHTINGS, Sighting
from cython.cimports.fh.citrius.multicast.reorder_buffer import Buffered
from cython.cimports.fh.citrius.wire.layout import TOO_SHORT, past
from cython.cimports.fh.native_records import Lag, LineCounters
from cython.cimports.libc.stdint import INT32_MAX, int64_t, uint8_t, uint64_t
from cython.cimports.libc.string import memset
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate


class LineStats:
    def __init__(self, publisher: Publisher, channel: int) -> None:
        self.counters = cast(pointer[LineCounters], address_of(publisher.segment.region("lines")[2 * channel :]))
        self.lags = publisher.lags
        self.channel = channel
        self.memory = allocate(SIGHTINGS * sizeof(Sighting) + 2 * sizeof(uint64_t))
        self.sightings = cast(pointer[Sighting], address_of(self.memory))
        self.expected = cast(pointer[uint64_t], self.sightings + SIGHTINGS)
        self.jumps, self.left_at = [0, 0], [0, 0]

    def start_at(self, seq: uint64_t) -> None:
        self.expected[0] = self.expected[1] = self.left_at[0] = self.left_at[1] = seq
        self.jumps[0] = self.jumps[1] = 0
        memset(self.sightings, 0, SIGHTINGS * sizeof(Sighting))  # an earlier source's numbers stood for other blocks

    def count(self, line: uint8_t, datagrams: int64_t, size: int64_t, first_ts: int64_t, last_ts: int64_t) -> None:
        own, other = self.counters + line, self.counters + 1 - line
        own.datagrams += datagrams
        own.bytes += size
        own.ts_last = last_ts
        own.ts_missed = 0
        other.ts_missed = other.ts_missed or first_ts

    def saw(self, line: uint8_t, seq: uint64_t, count: int64_t, first: uint64_t, ts: int64_t) -> None:
        """An original block, or with no `count` a heartbeat."""
        jump = past(seq, self.expected[line])
        if jump < 0:
            self.counters[line].late += count != 0
            may_be_copy: bint = jump == -max(count, 1)  # of its last block, or a heartbeat that holds its last number
            if jump == -self.jumps[line] and not may_be_copy:  # the line goes on as if its last had not jumped
                self.left_at[line] = self.expected[line]
                self._take_back(line)
                self.expected[line] += count
        elif jump < BELIEVABLE_JUMP:
            self.counters[line].lost += jump
            self.jumps[line] = jump
            self.expected[line] = seq + count
        elif -BELIEVABLE_JUMP < past(seq, self.expected[1 - line]) < BELIEVABLE_JUMP:
            self.expected[line], self.jumps[line] = seq + count, 0  # back from a long absence
        if count == 0 or not self.counters[1].address[0]:  # or there is no line B
            return
        seen = self.sightings + seq % SIGHTINGS
        if seen.seq != seq or seen.ts == 0:
            seen.seq, seen.first, seen.ts, seen.line = seq, first or seen.first * (seen.seq == seq), ts, line
        elif seen.line != line:
            # By the kernel's clock: after a backlog, the copy that we read first may be the later one.
            slower = self.counters + (line if ts >= seen.ts else seen.line)
            lag: int64_t = ts - seen.ts if ts >= seen.ts else seen.ts - ts
            slower.lag_count += 1
            slower.lag_total_ns += lag
            slower.lag_max_ns = max(slower.lag_max_ns, cast(uint64_t, lag))
            seen.ts, seen.first = 0, first or seen.first  # the earlier one may have had a damaged number
            sample = cast(pointer[Lag], self.lags.append())
            sample.b_after_a = min(lag, INT32_MAX) * (-1 if slower == self.counters else 1)
            sample.channel = self.channel
            self.lags.commit()

    def follows_on(self, line: uint8_t, seq: uint64_t) -> bint:
        """From the line's last block, or from one that only overtook others though its jump was taken back."""
        return seq == self.expected[line] or (seq == self.left_at[line] and past(seq, self.expected[line]) > 0)

    def retract(self, held: pointer[Buffered]) -> None:
        """Its number was damaged, so its line has lost nothing and has not got that far."""
        if held.jumped and self.expected[held.line] == held.seq + held.count:
            self._take_back(held.line)
        self.counters[held.line].malformed += 1

    def _take_back(self, line: uint8_t) -> None:
        self.expected[line] -= self.jumps[line]
        self.counters[line].lost -= self.jumps[line]
        self.jumps[line] = 0

    def compare(self, held: pointer[Buffered], last: uint64_t) -> None:
        """Compare a block that jumped with those which the other line has brought since its own line's last."""
        held.unseen = past(last, held.own_seq) >= 0
        # That last number may itself be damaged, so always look among the latest blocks.
        first: uint64_t = held.own_seq if past(last, held.own_seq) > LATEST else last - LATEST
        offset: int64_t
        for offset in range(min(past(last, first) + 1, cast(int64_t, SIGHTINGS))):
            seen: pointer[Sighting] = self.sightings + cast(uint64_t, first + offset) % SIGHTINGS
            if seen.seq == first + offset and seen.first:
                is_alike: bint = seen.first == held.first != TOO_SHORT
                held.misnumbered |= is_alike and seen.seq != held.seq
                held.vouched |= (seen.seq == held.own_seq and not seen.first == held.first == TOO_SHORT) or is_alike

    def is_absent(self, line: uint8_t) -> bint:
        """Whether a line has never received anything, or has lately been silent while the other was not."""
        own, other = self.counters + line, self.counters + 1 - line
        return own.ts_last == 0 or (own.ts_missed != 0 and cast(int64_t, other.ts_last - own.ts_missed) > ABSENT_NS)
