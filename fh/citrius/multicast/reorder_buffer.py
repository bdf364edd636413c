"""Blocks that came early and wait for missing ones, sorted by number, and what they show about each other's numbers.

Their bytes lie in a circular buffer.
"""

from cython import NULL, bint, cast, pointer, sizeof
from cython.cimports.fh.citrius.multicast.reorder_buffer import Buffered
from cython.cimports.fh.citrius.wire.layout import (
    AT_COUNT,
    AT_SEQ,
    BLOCK_HEADER,
    TOO_SHORT,
    fingerprint,
    past,
)
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t
from cython.cimports.libc.string import memcpy, memmove
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big64

from fh.book.memory import allocate

MAX_DATAGRAM = 65536
SMALL_DATAGRAM = 128


class ReorderBuffer:
    def __init__(self, capacity: int) -> None:
        self.most = capacity // SMALL_DATAGRAM
        # A block that starts near the end runs on into the spare room, so that it stays in one piece.
        self.memory = allocate(self.most * sizeof(Buffered) + capacity + MAX_DATAGRAM)
        self.blocks = cast(pointer[Buffered], address_of(self.memory))
        self.store = cast(pointer[uint8_t], self.blocks + self.most)
        self.capacity = capacity
        self.written = self.floor = self.count = self.last_jump = 0

    def has_room(self, size: int64_t) -> bint:
        if self.written + size - self.floor > self.capacity:
            self.floor = self.written
            for index in range(self.count):
                self.floor = min(self.floor, self.blocks[index].position)
        return self.count < self.most and self.written + size - self.floor <= self.capacity

    def add(self, held: pointer[Buffered], block: Bytes) -> bint:
        """False if a block that holds the same messages is here already."""
        index: int64_t = self.count
        while index and past(self.blocks[index - 1].seq, held.seq) > 0:
            index -= 1
        rival = self.blocks + index - 1
        if index and rival.seq == held.seq:
            if rival.jumped and rival.size and held.size and rival.first != held.first:
                index -= 1
                self.remove(index)  # one number cannot stand for two messages
            elif rival.count >= held.count:
                is_mere_copy: bint = rival.line == held.line and rival.sent == held.sent
                rival.seen_twice |= not is_mere_copy and (rival.size == 0) == (held.size == 0)
                return False
        memmove(self.blocks + index + 1, self.blocks + index, (self.count - index) * sizeof(Buffered))
        held.position = self.written
        self.blocks[index] = held[0]
        memcpy(self.store + self.written % self.capacity, block, held.size)
        if self.count == 0 or (held.jumped and past(held.seq, self.last_jump) > 0):
            self.last_jump = held.seq
        self.written += held.size
        self.count += 1
        return True

    def bytes_of(self, held: pointer[Buffered]) -> Bytes:
        return self.store + held.position % self.capacity

    def drop(self, count: int64_t) -> None:
        """Let go of the first `count`."""
        if count:
            self.count -= count
            memmove(self.blocks, self.blocks + count, self.count * sizeof(Buffered))
            if self.count == 0:
                self.written = self.floor = 0

    def remove(self, index: int64_t) -> None:
        self.count -= 1
        memmove(self.blocks + index, self.blocks + index + 1, (self.count - index) * sizeof(Buffered))

    def mark_copies(self, block: Bytes) -> None:
        """Compare the blocks whose numbers jumped with a valid one that is in sequence, to find misnumbered copies."""
        seq = big64(block + AT_SEQ)
        for index in range(self.count):
            held = self.blocks + index
            if past(held.seq, self.last_jump) > 0:
                break
            if not held.jumped or held.first <= TOO_SHORT:
                continue
            message = block + BLOCK_HEADER
            for offset in range(cast(int64_t, block[AT_COUNT])):
                held.misnumbered |= seq + offset != held.seq and fingerprint(message) == held.first
                held.vouched |= seq + offset == held.own_seq
                message += big16(message + 1)
            if held.misnumbered and index + 1 < self.count:
                self.inherits_doubt(held + 1)

    def compare_overlap(self, held: pointer[Buffered], last: uint64_t, expected: uint64_t) -> None:
        """If a block that jumped holds message `last`, that must have the `expected` fingerprint."""
        if held.jumped and expected > TOO_SHORT and 0 <= past(last, held.seq) < held.count:
            message = self.bytes_of(held) + BLOCK_HEADER
            for _ in range(past(last, held.seq)):
                message += big16(message + 1)
            held.misnumbered |= fingerprint(message) != expected

    def inherits_doubt(self, held: pointer[Buffered]) -> bint:
        """Count a block as a jump if it follows on from a misnumbered one: the same damage may strike twice."""
        for index in range(self.count):
            before = self.blocks + index
            if past(before.seq, self.last_jump) > 0:
                break
            is_next: bint = before.line == held.line and before.seq + before.count == held.seq
            if is_next and before.misnumbered and not before.inherited and not held.jumped:
                held.jumped = held.inherited = True
                held.own_seq = before.own_seq + before.count
                held.own_next = held.own_seq + held.count
                self.last_jump = held.seq if past(held.seq, self.last_jump) > 0 else self.last_jump
        return held.inherited

    def pass_by(self, line: uint8_t, seq: uint64_t, count: int64_t) -> pointer[Buffered]:
        """A line has brought `count` messages at `seq`. Mark its blocks whose jumps that ignores, and follow it on.

        Returns one that is thereby proved wrong, if any.
        """
        for index in range(self.count):
            held = self.blocks + index
            if past(held.seq, self.last_jump) > 0:
                break
            if held.jumped and held.line == line and held.own_next == seq:
                held.vouched, held.passed, held.own_next = False, True, seq + count
                overlaps: bint = seq != held.seq and -held.count < past(held.seq, seq) < count
                held.misnumbered |= overlaps and held.size != 0  # no line overlaps itself
                if held.misnumbered:
                    return held
        return NULL

    def is_borne_out(self, held: pointer[Buffered]) -> bint:
        """Whether its number followed on from its line's last, has come again, or is followed on from by that line."""
        if held.seen_twice or not held.jumped:
            return True
        for index in range(held + 1 - self.blocks, self.count):
            after = self.blocks + index
            if after.line == held.line:
                return after.seq == held.seq + held.count and not (after.jumped or held.passed)
        return False

    def is_discredited(self, held: pointer[Buffered]) -> bint:
        """Two numbers for one message do not say which is wrong, so it takes a little more."""
        return held.misnumbered and (held.passed or not self.is_borne_out(held))

    def stands_alone(self, held: pointer[Buffered]) -> bint:
        """Whether its number jumped, and no other block has shown that the stream got so far."""
        if held.seen_twice or not held.jumped:
            return False
        for index in range(held + 1 - self.blocks, self.count):  # noqa: SIM110
            if not self.blocks[index].jumped:  # one that jumped may itself be damaged
                return False
        return True

    def is_corroborated(self, within: int64_t) -> bint:
        """Whether two datagrams agree, more or less, on where the stream has got to."""
        for index in range(self.count):
            if self.blocks[index].seen_twice:
                return True
            if index and 0 <= past(self.blocks[index].seq, self.blocks[index - 1].seq) <= within:
                return True
        return False
