"""The socket loop: reads every line of a feed into its engine, without the interpreter.

The `horizon` is the time up to which every socket has been read. Holes expire by it and not by the clock,
and the heartbeat stops while it lags, so a receiver that falls behind invents no gaps and shows no old books.
"""

import os
import select
from socket import socket

from cython import NULL, address, bint, cast, declare, nogil, p_void, pointer, sizeof
from cython import int as c_int
from cython.cimports.fh.citrius.multicast import linux
from cython.cimports.fh.citrius.multicast import receiver as c
from cython.cimports.fh.citrius.multicast.arbiter import Arbiter
from cython.cimports.fh.citrius.multicast.engine import Engine
from cython.cimports.fh.citrius.multicast.linux import epoll_event, mmsghdr, socklen_t
from cython.cimports.fh.citrius.multicast.receiver import Line, nanoseconds
from cython.cimports.fh.citrius.multicast.xdp.ring import NO_LINE, XdpRing
from cython.cimports.fh.citrius.wire.layout import BATCH, Datagram
from cython.cimports.fh.constants import BEAT_NS, SECOND, STALL_NS
from cython.cimports.fh.native_records import REASON_LINK_DOWN, REASON_SOCKET_OVERFLOW
from cython.cimports.libc.errno import errno
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.posix.time import CLOCK_REALTIME, timespec
from cython.cimports.posix.uio import iovec
from cython.cimports.ringbuf.native import Bytes, address_of, clock_ns

from fh.book.memory import allocate
from fh.layout import MAX_CHANNELS


def choose_stamp(kernel: int64_t, nic: int64_t) -> int64_t:
    """The NIC's, if it gave one and its clock is being kept on the host's."""
    return nic if -c.MAX_NIC_LEAD_NS < kernel - nic < c.MAX_NIC_LEAD_NS else kernel


def receive(fd: c_int, headers: pointer[mmsghdr], limit: int64_t) -> int64_t:
    """`recvmmsg`, or for one datagram the cheaper `recvmsg`."""
    if limit > 1:
        return linux.recvmmsg(fd, headers, limit, linux.MSG_DONTWAIT, NULL)
    size: int64_t = linux.recvmsg(fd, address(headers.msg_hdr), linux.MSG_DONTWAIT)
    headers.msg_len = size
    return size >= 0


def tai_offset(known: int64_t) -> int64_t:
    """How far TAI is ahead of the wall clock. It is whole seconds, and changes when a time daemon says so."""
    before = clock_ns(CLOCK_REALTIME)
    ahead: int64_t = clock_ns(c.CLOCK_TAI) - before
    is_prompt: bint = cast(uint64_t, clock_ns(CLOCK_REALTIME) - before) < c.TICK_NS
    return (ahead + SECOND // 2) // SECOND * SECOND if is_prompt else known


class Receiver:
    def __init__(self, engine: Engine, controls: list[int], *, spin: bool) -> None:
        """`run` returns when one of the descriptors in `controls` is readable."""
        self.owned: list[object] = []
        self.engine = engine
        self.publisher = engine.publisher
        self.sync = engine.sync
        self.spin = spin
        self.epoll = select.epoll()
        self.epoll_fd = self.epoll.fileno()
        self.lines = cast(pointer[Line], self._allocate(2 * MAX_CHANNELS * sizeof(Line)))
        self.by_number = cast(pointer[pointer[Line]], self._allocate(2 * MAX_CHANNELS * sizeof(p_void)))
        self.rings: list[XdpRing] = []
        self.ring_count = self.tai_offset = self.by_socket = 0
        self.ready = cast(pointer[epoll_event], self._allocate(c.MAX_READY * sizeof(epoll_event)))
        self.headers = cast(pointer[mmsghdr], self._allocate(BATCH * sizeof(mmsghdr)))
        vectors = cast(pointer[iovec], self._allocate(BATCH * sizeof(iovec)))
        datagrams = self._allocate(BATCH * c.DATAGRAM_BYTES)
        stamps = self._allocate(BATCH * c.CONTROL_BYTES)
        for index in range(BATCH):
            vectors[index].iov_base = datagrams + index * c.DATAGRAM_BYTES
            vectors[index].iov_len = c.DATAGRAM_BYTES
            header = address(self.headers[index].msg_hdr)
            header.msg_iov, header.msg_iovlen = vectors + index, 1
            header.msg_control, header.msg_controllen = stamps + index * c.CONTROL_BYTES, c.CONTROL_BYTES
        self.count = self.turn = self.horizon = self.ticked_at = self.beaten_at = 0
        self.direct = self.has_control = self.has_open_gap = self.sockets_are_busy = False
        for fd in controls:
            self.watch(fd)

    def watch(self, control: int) -> None:
        self._watch(control, c.CONTROL)

    def listen(self, sockets: dict[int, socket], *, with_xdp: bool = False) -> None:
        """Take the feed's sockets, by line number. Call once, when the engine has its channels."""
        self.direct = self.spin and not with_xdp and len(sockets) <= c.MAX_DIRECT_LINES
        for number, line_socket in sockets.items():
            self.owned.append(line_socket)
            arbiter: Arbiter = self.engine.arbiters[number // 2]
            line = self.lines + self.count
            line.arbiter = cast(p_void, arbiter)
            line.number, line.side = number, number % 2
            self.by_number[line.number] = line
            line.counters = arbiter.lines.counters + line.side
            line.fd = line_socket.fileno()
            if not self.direct:
                self._watch(line.fd, self.count)
            self.count += 1

    def set_rings(self, rings: list[XdpRing]) -> None:
        """Read these too, in place of any before. If we spin, idle sockets are then read only at each tick."""
        for ring in self.rings:
            self.epoll.unregister(ring.fd)
            if ring not in rings:
                self._doubt(ring, 0)
        self.rings, self.ring_count, self.tai_offset = rings, len(rings), tai_offset(self.tai_offset)
        self.ring_pointers = cast(pointer[p_void], self._allocate(len(rings) * sizeof(p_void)))
        for index in range(self.ring_count):
            self.ring_pointers[index] = cast(p_void, rings[index])
            self._watch(rings[index].fd, c.RING)

    def set_down(self, number: int, is_down: bool) -> None:
        """A line that has been down is trusted again from its next datagram."""
        line = self.by_number[cast(int64_t, number)]
        line.counters.down = is_down
        if is_down:
            line.down_at = clock_ns(CLOCK_REALTIME)
            self._review(line)

    def run(self, timeout: float) -> None:
        """Receive until there is control work to do, or for `timeout` seconds."""
        limit: int64_t = round(timeout * 1e9)
        with nogil:
            self._loop(limit)

    def look(self) -> None:
        """Read each line once, in the middle of other work."""
        with nogil:
            self.horizon = self._poll(clock_ns(CLOCK_REALTIME), 0, self._needs_epoll())

    def _needs_epoll(self) -> bint:
        return not (self.direct or (self.spin and self.ring_count and not self.sockets_are_busy))

    def _allocate(self, size: int64_t) -> pointer[uint8_t]:
        self.owned.append(allocate(size))
        return address_of(self.owned[-1])

    def _watch(self, fd: c_int, tag: uint32_t) -> None:
        event = declare(epoll_event)
        event.events, event.data.u32 = linux.EPOLLIN, tag
        if linux.epoll_ctl(self.epoll_fd, linux.EPOLL_CTL_ADD, fd, address(event)):
            raise OSError(errno, os.strerror(errno))

    def _loop(self, timeout: int64_t) -> None:
        began = clock_ns(CLOCK_REALTIME)
        now = began
        wanted_catalog: bint = self.sync.catalog_wanted
        self.has_control = False
        while True:
            # Unsigned, so that a clock that steps back brings things forward instead of putting them off.
            tick_is_due: bint = cast(uint64_t, now - self.ticked_at) >= c.TICK_NS
            wait: int64_t = min(c.TICK_NS if self.has_open_gap else BEAT_NS, timeout)
            wait_ms = 0 if self.spin or tick_is_due or self.has_control else (wait + 999_999) // 1_000_000
            self.horizon = self._poll(now, wait_ms, tick_is_due or self._needs_epoll())
            is_drained: bint = self.horizon == now
            if tick_is_due:
                self.ticked_at = now
                self._tick()
            now = clock_ns(CLOCK_REALTIME)
            elapsed: uint64_t = now - began
            is_wanted: bint = (
                self.has_control
                or elapsed >= cast(uint64_t, timeout)
                or self.sync.wanted_count
                or (self.sync.has_server and self.sync.catalog_wanted and not wanted_catalog)
            )
            if is_wanted and (is_drained or elapsed >= BEAT_NS):  # the lines come first
                return

    def _poll(self, now: int64_t, wait_ms: c_int, with_epoll: bint) -> int64_t:
        """Read each line that has something, once. Returns the new horizon."""
        horizon: int64_t = now
        if self.direct:
            for index in range(self.count):
                horizon = min(horizon, self._read(self.lines + index, now))
        if with_epoll:
            ready: int64_t = linux.epoll_wait(self.epoll_fd, self.ready, c.MAX_READY, wait_ms)
            self.sockets_are_busy = False
            for index in range(ready):
                if self.ready[index].data.u32 == c.CONTROL:
                    self.has_control = True
                elif self.ready[index].data.u32 != c.RING:
                    self.sockets_are_busy = True
                    horizon = min(horizon, self._read(self.lines + self.ready[index].data.u32, now))
            if ready < 0:  # interrupted, as on SIGCONT: nothing was learnt
                return min(self.horizon, now - 1)
        for index in range(self.ring_count):
            horizon = min(horizon, self._read_ring(cast(XdpRing, self.ring_pointers[index]), now))
        return horizon

    def _read(self, line: pointer[Line], now: int64_t) -> int64_t:
        """Returns the time up to which the line has been read."""
        if self._is_ahead(line.unread_from, now):
            return line.unread_from
        # Asked for more, the kernel would look for a second datagram before handing over the first.
        limit: int64_t = BATCH if line.is_busy or not self.direct else 1
        count = receive(line.fd, self.headers, limit)
        batch = declare(Datagram[BATCH])
        ts: int64_t = now
        for index in range(count):
            header = address(self.headers[index].msg_hdr)
            control = linux.CMSG_FIRSTHDR(header)
            if control != NULL:
                stamp = cast(pointer[timespec], linux.CMSG_DATA(control))
                ts = nanoseconds(stamp) or now
                if control.cmsg_type == linux.SCM_TIMESTAMPING:
                    ts = choose_stamp(ts, nanoseconds(stamp + 2))
                    line.counters.hardware_stamps += ts == nanoseconds(stamp + 2)
                    line.counters.stamps_ignored += ts != nanoseconds(stamp + 2) != 0
                control = linux.CMSG_NXTHDR(header, control)  # there only once the socket has dropped something
                if control != NULL and control.cmsg_type == linux.SO_RXQ_OVFL:
                    line.drops_passed = cast(pointer[uint32_t], linux.CMSG_DATA(control))[0]
            header.msg_controllen = c.CONTROL_BYTES
            batch[index].block = cast(Bytes, header.msg_iov.iov_base)
            batch[index].size, batch[index].ts = self.headers[index].msg_len, ts
        line.unread_from = ts if count == limit else 0
        line.is_busy = count > 0
        line.had_burst |= count > 1
        if count > 0:
            self.by_socket += count
            self._deliver(line, batch, count)
        return line.unread_from or now

    def _read_ring(self, ring: XdpRing, now: int64_t) -> int64_t:
        """As `_read`. The ring has all of our lines that come by one queue of one interface."""
        if self._is_ahead(ring.unread_from, now):
            return ring.unread_from
        batch = declare(Datagram[BATCH])
        count = ring.waiting()
        line: pointer[Line] = NULL
        first: int64_t = 0
        for index in range(count):
            number = ring.read(index, batch + index)
            batch[index].ts -= self.tai_offset
            own: pointer[Line] = NULL if number == NO_LINE else self.by_number[number]
            if own != NULL and batch[index].size < 0:
                own.counters.malformed += 1
                own = NULL
            if own != line and line != NULL:
                self._deliver(line, batch + first, index - first)
            if own != line:
                line, first = own, index
        if line != NULL:
            self._deliver(line, batch + first, count - first)
        ring.unread_from = batch[count - 1].ts if count == BATCH else 0
        if count:
            ring.release(count)
        return ring.unread_from or now

    def _is_ahead(self, unread_from: int64_t, now: int64_t) -> bint:
        """In a backlog, a line that is ahead lets the others catch up."""
        return self.horizon + c.MAX_LEAD_NS < unread_from <= now

    def _deliver(self, line: pointer[Line], batch: pointer[Datagram], count: int64_t) -> None:
        cast(Arbiter, line.arbiter).receive(line.side, batch, count)
        self.has_open_gap |= cast(Arbiter, line.arbiter).buffer.count != 0
        if 0 < line.overflowed_at < batch[count - 1].ts:
            line.overflowed_at, line.drops_passed = 0, line.drops
        if line.blind:
            line.down_at *= batch[count - 1].ts <= line.down_at
            self._review(line)

    def _tick(self) -> None:
        self.has_open_gap = False
        self.turn += 1
        now = clock_ns(CLOCK_REALTIME)
        since_beat: uint64_t = now - self.beaten_at
        for index in range(self.count):
            line = self.lines + index
            if line.side == 0:
                cast(Arbiter, line.arbiter).tick(self.horizon)
                self.has_open_gap |= cast(Arbiter, line.arbiter).buffer.count != 0
            if line.had_burst or since_beat > STALL_NS or index == self.turn % self.count:
                self._count_drops(line)
        if self.ring_count:
            self.tai_offset = tai_offset(self.tai_offset)
        for index in range(self.ring_count):
            drops = cast(XdpRing, self.ring_pointers[index]).take_drops()
            if drops:
                self._doubt(cast(XdpRing, self.ring_pointers[index]), drops)
        if since_beat < BEAT_NS:
            return
        if now - self.horizon > c.MAX_BEHIND_NS:
            self.publisher.heartbeat.show_progress()
            return
        self.beaten_at = now
        self.publisher.beat()

    def _count_drops(self, line: pointer[Line]) -> None:
        facts = declare(uint32_t[16])
        size: socklen_t = sizeof(facts)
        if linux.getsockopt(line.fd, linux.SOL_SOCKET, linux.SO_MEMINFO, facts, address(size)) == 0:
            drops: uint32_t = facts[linux.SK_MEMINFO_DROPS] - line.drops
            line.drops += drops
            line.counters.kernel_drops += drops
            if drops and self.ring_count:  # the socket may never get another datagram
                line.overflowed_at = clock_ns(CLOCK_REALTIME)
        line.had_burst = line.unread_from != 0
        if not line.had_burst:
            self._review(line)

    def _doubt(self, ring: XdpRing, drops: uint64_t) -> None:
        """It may have lost frames. Nothing says whose, so each of its lines is in doubt, and the first counts them."""
        for index in range(self.count):
            line = self.lines + index
            if ring.carries[line.number]:
                line.counters.kernel_drops += drops
                line.overflowed_at, drops = clock_ns(CLOCK_REALTIME), 0
                self._review(line)

    def _review(self, line: pointer[Line]) -> None:
        """Ask the kernel for drops: those at the end of a burst show in no sequence number until more data comes."""
        has_dropped_since: bint = cast(int32_t, line.drops - line.drops_passed) > 0 or line.overflowed_at
        blind: uint8_t = REASON_LINK_DOWN if line.down_at else REASON_SOCKET_OVERFLOW * has_dropped_since
        if blind != line.blind:
            line.blind = blind
            cast(Arbiter, line.arbiter).set_blind(line.side, blind, clock_ns(CLOCK_REALTIME))
