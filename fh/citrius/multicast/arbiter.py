"""Merges a channel's two lines into one stream, in which each message comes once and in order.

The first copy of a message wins, and is delivered at once if it is the next. Blocks that come early wait in the reorder
buffer until either line brings the missing ones. If time or room runs out first, a gap is declared.

A block whose number does not follow on from its own line has jumped: the line lost something, or the number is damaged.
A damaged one must not cost what the other line can supply, nor leave a live book wrong. So such a block may be:

    refuted    another block contradicts it, or the stream was still short of it later. It is dropped.
    contested  it may be an old block under a new number. It waits, and if that lasts the channel is not `flowing`.
    unproven   it follows a gap, and nothing bears it out. It is published, but a snapshot has to cover it, and if its
               line then goes on as if it had not jumped, we go back there.

A far jump is believed only when a second datagram agrees.
"""

from cython import NULL, address, bint, declare, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.citrius.multicast.arbiter import FAR, IDLE_NS
from cython.cimports.fh.citrius.multicast.line_stats import LineStats
from cython.cimports.fh.citrius.multicast.reorder_buffer import Buffered, ReorderBuffer
from cython.cimports.fh.citrius.multicast.router import RUN_MESSAGES, Router
from cython.cimports.fh.citrius.multicast.source import Source
from cython.cimports.fh.citrius.multicast.standing import Standing
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.citrius.wire.decoder import ALL_OF_BOOKS, MALFORMED, MISNUMBERED
from cython.cimports.fh.citrius.wire.layout import Datagram, fingerprint, is_heartbeat, is_start, past
from cython.cimports.fh.constants import SECOND
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, big32, big64

from fh.citrius.settings import CitriusFeed


class Arbiter:
    def __init__(self, settings: CitriusFeed, router: Router, channel: int, reorder_bytes: int) -> None:
        self.router = router
        self.channel = channel
        self.buffer = ReorderBuffer(reorder_bytes)
        self.lines = LineStats(router.publisher, channel)
        self.standing = Standing(router, self.lines, settings.max_delay)
        self.source = Source(self.standing, settings.silence_timeout)
        self.stream, self.counters, self.line_counters = (
            self.standing.stream,
            self.standing.counters,
            self.lines.counters,
        )
        self.timeout = round(settings.gap_timeout * 1e9)
        self.minds_silence = self.takes_runs = True
        self.heartbeat_is_last = settings.wire.heartbeat_number == "last"
        self.advanced_at = self.advanced_sent = self.gap_sent = self.opened_at = self.last_number_signs = 0
        self.joined = self.believed.jumped = False

    def receive(self, line: uint8_t, datagrams: pointer[Datagram], count: int64_t) -> None:
        """At most BATCH datagrams, in the order in which they came."""
        while count > 0:
            taken = self._run_length(line, datagrams, count)
            if taken:
                self._deliver_run(line, datagrams, taken)
            else:
                taken = 1
                self._receive(line, datagrams.block, datagrams.size, datagrams.ts)
            datagrams += taken
            count -= taken

    def _receive(self, line: uint8_t, block: Bytes, size: int64_t, ts: int64_t) -> None:
        counters = self.line_counters + line
        self.lines.count(line, 1, size, ts, ts)
        if size < wire.BLOCK_HEADER or block[0] != wire.VERSION or block[wire.AT_TRANSMISSION] > wire.UNSEQUENCED:
            counters.malformed += 1
            return
        if big32(block + wire.AT_SOURCE) != self.source.id:
            if self.router.decoder.check(block, size) == MALFORMED:
                counters.malformed += 1
                return
            if not self.source.gives_way(line, block, size, ts):
                counters.foreign += 1
                return
            self._adopt(block, ts)
        self.source.received_at, self.source.received_sent = ts, big64(block + wire.AT_SENT)
        self.source.datagrams += 1 + is_start(block, size)
        if is_heartbeat(block, size):
            self._heartbeat(line, block, size, ts)
            return
        if block[wire.AT_TRANSMISSION] == wire.UNSEQUENCED:
            if self._is_valid(line, block, size, ts) and self.joined:
                self.router.deliver_unsequenced(self.channel, block, ts)
            return

        seq = big64(block + wire.AT_SEQ)
        count: int64_t = block[wire.AT_COUNT]
        is_original: bint = block[wire.AT_TRANSMISSION] == wire.ORIGINAL
        counters.retransmissions += not is_original
        if (self.buffer.count or seq != self.lines.expected[line]) and is_original:
            self._question_jumps(line, seq, count, ts)
        if self.stream.delivered and self._offset(seq + count) <= 0:
            if not (is_original and self.source.has_rewound(block, size)):
                if is_original:
                    self.lines.saw(line, seq, count, 0, ts)
                counters.duplicates += 1
                return
            self._adopt(block, ts)
        if not self._is_valid(line, block, size, ts):
            if is_original and self.joined:
                self._wait(line, seq + 1, block, 0, ts)
            return
        if not self.stream.delivered and is_start(block, size) and (is_original or self.buffer.count):
            self._join(seq, ts)
            self.source.started_at = seq
        follows_on: bint = seq == self.lines.expected[line] or not is_original
        if self.joined and self._offset(seq) <= 0 and follows_on:
            self._deliver(line, block, ts)
            if self.buffer.count or self.stream.doubt or self.stream.ended:
                self.buffer.mark_copies(block)
                self._release(ts)
        elif is_original or (self.buffer.count and past(self.buffer.blocks[self.buffer.count - 1].seq, seq) > 0):
            self._wait(line, seq, block, size, ts)
        if is_original and self.joined:
            self._note_sighting(line, block, ts)

    def tick(self, now: int64_t) -> None:
        """Every datagram that the kernel stamped before `now` must have been received."""
        while self.buffer.count and not -SECOND < now - self.opened_at < self.timeout:  # the clock may step back
            first = self.buffer.blocks
            is_unrefuted: bint = self._is_far_jump() and self.advanced_at < first.arrived - self.timeout
            is_undecided: bint = self.buffer.count == 1 and self._is_contested(first) and not self._is_refuted(first)
            if is_unrefuted or is_undecided:
                self.standing.set_doubt(r.REASON_SEQUENCE_IN_DOUBT, now)
                self.opened_at = now
            else:
                self.declare_gap(now)
        if self.source.rival_at and now - self.source.rival_at >= self.timeout:
            if self.advanced_at < self.source.rival_at - self.timeout:
                self.standing.set_doubt(r.REASON_SEQUENCE_IN_DOUBT, now)
            self.source.rival_at = 0
        if self.minds_silence and self.source.received_at and now - self.source.received_at > self.source.silence:
            self.standing.set_doubt(self.standing.lasting_doubt(now) or r.REASON_SILENT, now)
        self.standing.watch_delay(self.advanced_at, self.latest_delay, now)

    def declare_gap(self, now: int64_t) -> None:
        """Stop waiting for the first missing messages."""
        first = self.buffer.blocks
        if not self.joined:
            self._note_gap()
            self._join(first.seq, now)
        elif self._is_contested(first) and not (self._is_refuted(first) or self.buffer.stands_alone(first)):
            first.vouched = True  # its own line has had the time to refute it, and the stream has got further
        elif self._is_far_jump() or self._is_refuted(first) or self._is_contested(first):
            self.lines.retract(first)
            self.buffer.drop(1)
            self.opened_at = first.arrived
            return
        else:
            self._note_gap()
            self.counters.gaps += 1
            self.counters.messages_lost += self._offset(first.seq)
            self.router.skip(self.channel, first.seq, now)
        self._release(now)

    def set_blind(self, line: uint8_t, reason: uint8_t, now: int64_t) -> None:
        """Say why a line may have missed the latest messages, or with no reason, that it is receiving again."""
        self.standing.set_blind(line, reason, self.joined and not self.buffer.count, now)

    def _offset(self, seq: uint64_t) -> int64_t:
        """How far past the next message to deliver."""
        return past(seq, self.stream.last + 1)

    def _is_valid(self, line: uint8_t, block: Bytes, size: int64_t, ts: int64_t) -> bint:
        verdict = self.router.decoder.check(block, size)
        if verdict not in (MALFORMED, MISNUMBERED):
            return True
        self.line_counters[line].malformed += 1
        if verdict == MISNUMBERED:
            feed = self.router.publisher.counters
            feed.wrong_numbering += 1
            if not self.stream.misnumbered:
                self.stream.misnumbered = True
                self.router.refresh(self.channel, ts)
        return False

    def _note_sighting(self, line: uint8_t, block: Bytes, ts: int64_t) -> None:
        has_pair: bint = self.line_counters[1].address[0]
        first: uint64_t = fingerprint(block + wire.BLOCK_HEADER) if has_pair else 0
        self.lines.saw(line, big64(block + wire.AT_SEQ), block[wire.AT_COUNT], first, ts)

    # Runs: blocks that do nothing but carry a settled stream on, as nearly all do

    def _run_length(self, line: uint8_t, datagrams: pointer[Datagram], count: int64_t) -> int64_t:
        stream = self.stream
        seq: uint64_t = stream.last + 1
        is_settled: bint = self.joined and stream.delivered and not (stream.doubt or stream.ended or stream.ahead)
        if not (is_settled and seq == self.lines.expected[line] and self.buffer.count == 0 and self.takes_runs):
            return 0
        for length in range(count):
            block = datagrams[length].block
            if not (
                past(seq, stream.last) <= RUN_MESSAGES
                and datagrams[length].size > wire.BLOCK_HEADER
                and big64(block + wire.AT_SEQ) == seq
                and big32(block + wire.AT_SOURCE) == self.source.id
                and block[0] == wire.VERSION
                and block[wire.AT_TRANSMISSION] == wire.ORIGINAL
                and block[wire.AT_COUNT]
                and self.router.decoder.check(block, datagrams[length].size) == ALL_OF_BOOKS
            ):
                return length
            seq += block[wire.AT_COUNT]
        return count

    def _deliver_run(self, line: uint8_t, run: pointer[Datagram], count: int64_t) -> None:
        last_before: uint64_t = self.stream.last
        self.router.deliver_run(self.channel, run, count)
        size: int64_t = 0
        for index in range(count):
            size += run[index].size
            self._note_sighting(line, run[index].block, run[index].ts)
        self.lines.count(line, count, size, run.ts, run[count - 1].ts)
        self.source.datagrams += count
        self.source.received_at, self.source.received_sent = run[count - 1].ts, self.stream.sent
        self._advance(line, self.stream.last - last_before)

    # Order

    def _adopt(self, block: Bytes, ts: int64_t) -> None:
        """Begin again, with this block's source."""
        is_first: bint = self.source.id < 0
        self.source.follow(block)
        self.lines.start_at(0)
        self.advanced_sent = self.gap_sent = 0
        self.joined = self.believed.jumped = self.stream.flowing = self.counters.flowing = False
        self.stream.doubt = self.counters.reason = r.REASON_STARTING if is_first else r.REASON_NEW_SOURCE
        self.buffer.drop(self.buffer.count)
        self.router.change_source(self.channel, block, is_first, ts)

    def _heartbeat(self, line: uint8_t, block: Bytes, size: int64_t, ts: int64_t) -> None:
        self.line_counters[line].heartbeats += 1
        seq: uint64_t = big64(block + wire.AT_SEQ) + self.heartbeat_is_last
        if block[wire.AT_TRANSMISSION] == wire.RETRANSMISSION:
            return
        if self.heartbeat_is_last or seq + 1 != self.lines.expected[line]:  # else it may just hold the last number
            self._question_jumps(line, seq, 0, ts)
        if self.joined and self._offset(seq) < self.heartbeat_is_last - 1:
            if not (big64(block + wire.AT_SEQ) and self.source.has_rewound(block, size)):  # 0 may mean no number at all
                return
            self._adopt(block, ts)
        if self.joined and self._offset(seq) <= 0:
            is_idle: bint = self.stream.delivered and self.source.received_sent - self.stream.sent > IDLE_NS
            if is_idle and self._offset(seq) == -1 and self.lines.expected[line] == seq + 1:
                self.last_number_signs += 1  # it holds the number of the last message, and not of the next
                self.heartbeat_is_last |= self.last_number_signs > 1 or self.lines.is_absent(1 - line)
            elif self._offset(seq) == 0:
                self.advanced_sent = self.source.received_sent + 1
            self.advanced_at, self.latest_delay = ts, ts - self.source.received_sent
            self._release(ts)
        else:
            self._wait(line, seq, block, 0, ts)
        if self.joined:
            self.lines.saw(line, seq, 0, 0, ts)

    def _join(self, seq: uint64_t, ts: int64_t) -> None:
        if not self.joined or self._offset(seq):
            self.joined = True
            self.counters.next_seq = seq
            self.lines.start_at(seq)
            for index in range(self.buffer.count):  # until now no block was known to be in its place
                if self.buffer.blocks[index].size and not self.buffer.blocks[index].jumped:
                    self.buffer.mark_copies(self.buffer.bytes_of(self.buffer.blocks + index))
            self.router.join(self.channel, seq, ts)

    def _wait(self, line: uint8_t, seq: uint64_t, block: Bytes, size: int64_t, ts: int64_t) -> None:
        """Buffer a block. With no `size`, only note that the stream has reached `seq`."""
        while self.buffer.count and not self.buffer.has_room(size):
            self.declare_gap(ts)
        held = declare(Buffered)
        held.seq, held.arrived, held.size, held.line = seq, ts, size, line
        held.count = block[wire.AT_COUNT] if size else 0
        held.sent, held.own_seq = big64(block + wire.AT_SENT), self.lines.expected[line]
        held.own_next = held.own_seq + held.count
        held.first = fingerprint(block + wire.BLOCK_HEADER) if size else 0
        held.jumped = block[wire.AT_TRANSMISSION] != wire.RETRANSMISSION and not self.lines.follows_on(line, seq)
        held.passed = held.inherited = held.seen_twice = held.vouched = held.unseen = held.misnumbered = False
        if not self.joined:
            self.lines.expected[line] = seq + held.count
        elif size and (held.jumped or self.buffer.inherits_doubt(address(held))):
            self.lines.compare(address(held), self.stream.last)
        if self.buffer.count == 0:
            self.opened_at = ts
        if size and self.joined and self._offset(seq) <= 0:
            self.buffer.mark_copies(block)
        if not self.buffer.add(address(held), block):
            self.line_counters[line].duplicates += size != 0
        if self.joined and self._offset(self.buffer.blocks[0].seq) <= 0:
            self._release(ts)

    def _deliver(self, line: uint8_t, block: Bytes, ts: int64_t) -> None:
        skip: int64_t = -self._offset(big64(block + wire.AT_SEQ))
        if not 0 <= skip < block[wire.AT_COUNT]:
            self.line_counters[line].duplicates += 1
            return
        self.router.deliver(self.channel, block, skip, ts)
        self._advance(line, block[wire.AT_COUNT] - skip)

    def _advance(self, line: uint8_t, messages: int64_t) -> None:
        self.line_counters[line].wins += messages
        self.counters.next_seq = self.stream.last + 1
        self.advanced_at, self.advanced_sent = self.source.received_at, self.stream.sent
        self.latest_delay = self.advanced_at - self.advanced_sent
        self.source.behind = 0

    def _release(self, now: int64_t) -> None:
        """Deliver what no longer waits for anything."""
        count: int64_t = 0
        while count < self.buffer.count and self._offset(self.buffer.blocks[count].seq) <= 0:
            held = self.buffer.blocks + count
            self.buffer.compare_overlap(held, self.stream.last, self.stream.last_fingerprint)
            if self._is_contested(held):
                break
            if self.buffer.is_discredited(held):
                self.lines.retract(held)
            elif self._is_unproven(held):
                self._take_unproven(held, now)
            elif held.size:
                self._deliver(held.line, self.buffer.bytes_of(held), held.arrived)
            count += 1
        self.buffer.drop(count)
        if count and self.buffer.count:
            self.opened_at = self.buffer.blocks[0].arrived
        self.counters.next_seq = self.stream.last + 1
        self.standing.set_doubt(self.standing.lasting_doubt(now), now)

    # Numbers that jump

    def _is_far_jump(self) -> bint:
        return self.joined and self._offset(self.buffer.blocks[0].seq) > FAR and not self.buffer.is_corroborated(FAR)

    def _question_jumps(self, line: uint8_t, seq: uint64_t, count: int64_t, ts: int64_t) -> None:
        """A line that carries on as if a block's number had not jumped casts doubt on that block."""
        self._go_back_if_misled(line, seq, ts)
        held = self.buffer.pass_by(line, seq, count)
        if held != NULL:
            self.lines.retract(held)
            self.buffer.remove(held - self.buffer.blocks)

    def _note_gap(self) -> None:
        self.gap_end, self.gap_sent = self.buffer.blocks[0].seq, 0
        for index in range(self.buffer.count):
            self.gap_sent = max(self.gap_sent, self.buffer.blocks[index].sent)

    def _is_unproven(self, held: pointer[Buffered]) -> bint:
        """Whether its true place may be in the last gap, for all that we have seen."""
        may_be_in_gap: bint = held.sent <= self.gap_sent and past(held.own_seq, self.gap_end) < 0
        return may_be_in_gap and not self.buffer.is_borne_out(held)

    def _take_unproven(self, held: pointer[Buffered], now: int64_t) -> None:
        """Its number becomes our place in the stream."""
        if self._offset(held.seq + held.count) > 0:
            self.router.distrust(self.channel, held.seq + held.count - 1, now)
        self.stream.out_of_turn = held.passed or held.sent < self.stream.sent
        if held.size:
            self._deliver(held.line, self.buffer.bytes_of(held), held.arrived)
        self.stream.out_of_turn = False
        self.believed = held[0]

    def _go_back_if_misled(self, line: uint8_t, seq: uint64_t, ts: int64_t) -> None:
        held = address(self.believed)
        if not (held.jumped and held.line == line and held.own_next == seq and self.source.received_sent > held.sent):
            return
        held.jumped = False
        if self._offset(held.seq + held.count) < 0:  # the other line has taken us on from there
            self.router.distrust(self.channel, self.stream.last, ts)
        elif self._offset(seq) < 0:
            self.lines.retract(held)
            self._join(seq, ts)

    def _is_contested(self, held: pointer[Buffered]) -> bint:
        """Whether it may be an old block under a new number, and so must not be delivered yet."""
        may_be_old: bint = held.unseen and not held.vouched and held.sent <= self.stream.sent
        is_needed: bint = self._offset(held.seq + held.count) > 0
        return is_needed and (self.buffer.is_discredited(held) or (may_be_old and not self.buffer.is_borne_out(held)))

    def _is_refuted(self, held: pointer[Buffered]) -> bint:
        is_overtaken: bint = self.advanced_sent > held.sent and not held.vouched
        is_long_past: bint = self.stream.sent - held.sent > self.timeout and not self.buffer.is_borne_out(held)
        return self.buffer.is_discredited(held) or (is_overtaken and (is_long_past or self.buffer.stands_alone(held)))
