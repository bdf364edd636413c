"""A reader's place in one of a feed's two rings."""

import time
from collections import deque
from typing import Any

import numpy as np
from cython import NULL, address, bint, cast, declare, nogil
from cython.cimports.cpython.exc import PyErr_CheckSignals
from cython.cimports.fh.constants import DEAD_NS
from cython.cimports.fh.reader.arrays import data_of, head_of, import_array, new_array, room_in
from cython.cimports.fh.reader.cursor import NAP_NS, SIGNAL_CHECK_NS, SPIN_NS
from cython.cimports.fh.reader.mapping import Mapping, is_beating
from cython.cimports.libc.stdint import INT64_MAX, int64_t
from cython.cimports.posix.time import CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_REALTIME, nanosleep, timespec
from cython.cimports.ringbuf.native import clock_ns
from cython.cimports.ringbuf.ring import RingReader

from fh.enums import Kind, State
from fh.errors import Overrun
from fh.reader import reasons
from fh.reader.attachment import Attachment
from fh.records import NO_PRICE

import_array()


class Cursor:
    """From `Feed.events` or `Feed.updates`. Use it from one thread at a time.

    If the writer dies or freezes, the cursor itself supplies a stale record for each book.
    """

    def __init__(self, feed: Attachment, name: str, start: str) -> None:
        if start not in ("now", "oldest"):
            raise ValueError(f'start must be "now" or "oldest", not {start!r}')
        self._feed = feed
        self._name = name
        self._told = False
        self._view_length = self._rest_until = 0
        self._notices: deque[np.ndarray] | None = None
        self._enter(feed._current())
        self._polled = feed._polled
        self._clock: Any = feed._clock
        self._empty_at = 0
        self._unread: deque[np.ndarray] | None = None
        if self._clock is not None:
            self._clock.watch(self)
        if start == "oldest":
            self._ring.rewind()
        self._may_skip = start == "oldest" and self._ring.position > 0

    @property
    def backlog(self) -> int:
        """How many records the writer is ahead of this cursor."""
        return self._ring.available() + sum(map(len, self._unread or ()))

    def poll(self, out: np.ndarray | None = None) -> np.ndarray:
        """The records since the last call, perhaps none. With `out`, as many as fit, in a view of it.

        Raises Overrun if the writer has lapped the cursor; the next call carries on.
        """
        batch = self._read(out)
        if self._clock is not None:
            if batch is self._empty and self._clock.on_empty_poll(address(self._empty_at)):
                batch = self._read(out)
            self._clock.moment += batch is not self._empty
        return batch

    def _is_idle(self) -> bint:
        """Whether a read is sure to give nothing."""
        is_drained: bint = self._ring.available() == 0 and self._unread is None
        return is_drained and (self._is_resting() if self._told else is_beating(self._mapping.heartbeat))

    def _read(self, out: np.ndarray | None) -> np.ndarray:
        if out is not self._out:
            self._use(out)
        room: int64_t = self._room
        if self._unread is not None:
            batch = self._hand_out(self._unread, out, room)
            self._unread = self._unread or None
            return batch
        count: int64_t = self._ring.available()
        if count == 0 or self._told or self._mapping.closed:
            if not self._told and is_beating(self._mapping.heartbeat):
                return self._empty
            if count == 0 and self._is_resting():
                return self._empty
            if count == 0 or self._notices is not None or self._mapping.closed:
                return self._without_writer(out, room)
        count = min(count, room)
        if out is not None and count != self._view_length:
            self._view, self._view_length = head_of(out, self.dtype, count), count
        batch = new_array(self.dtype, count) if out is None else self._view
        count = self._ring.copy(data_of(batch), count)
        if count < 0:
            if self._may_skip:  # what was oldest when the cursor was made has gone since
                return self._read(out)
            raise Overrun(-count)
        self._may_skip = False
        self._polled[0] = self._mapping
        if not self._told and not is_beating(self._mapping.heartbeat) and self._is_past_last_beat(batch):
            self._notices, self._told = self._stale_records(), True
        if self._told:
            self._keep_stale(batch)
        return batch

    def wait(self, timeout: float | None = None, out: np.ndarray | None = None) -> np.ndarray:
        """`poll`, but waits up to `timeout` seconds for a record. It spins for 200 µs, then naps 50 µs at a time."""
        if self._clock is not None:
            return self._wait_in_replay(timeout, out)
        began = clock_ns(CLOCK_MONOTONIC)
        deadline: int64_t = INT64_MAX if timeout is None or timeout > 1e9 else began + round(timeout * 1e9)
        while True:
            batch = self.poll(out)
            if batch is not self._empty:
                return batch
            now = clock_ns(CLOCK_MONOTONIC)
            if now >= deadline:
                return batch
            with nogil:
                self._pause(began, min(deadline, now + SIGNAL_CHECK_NS))
            PyErr_CheckSignals()

    def _wait_in_replay(self, timeout: float | None, out: np.ndarray | None) -> np.ndarray:
        if timeout is not None and timeout <= 0:
            return self.poll(out)
        deadline: int64_t = self._clock.deadline(timeout)
        while (batch := self._read(out)) is self._empty and self._clock._advance(deadline):
            pass
        self._clock.moment += 1
        return batch

    def _keep_unread(self) -> None:
        """A replay must lose nothing, so what a neglected cursor has not read moves from the ring to memory."""
        count: int64_t = self._ring.available()
        if count > cast(int64_t, self._ring.kept // 2):
            batch = new_array(self.dtype, count)
            self._ring.copy(data_of(batch), count)
            self._unread = self._unread or deque()
            self._unread.append(batch)

    def _hand_out(self, batches: deque[np.ndarray], out: np.ndarray | None, room: int) -> np.ndarray:
        self._polled[0] = self._mapping
        batch, rest = batches[0][:room], batches.popleft()[room:]
        if len(rest):
            batches.appendleft(rest)
        if out is None:
            return batch
        out[: len(batch)] = batch
        return out[: len(batch)]

    def _pause(self, began: int64_t, until: int64_t) -> None:
        nap = declare(timespec)
        nap.tv_sec, nap.tv_nsec = 0, NAP_NS
        while not self._ring.available():
            now = clock_ns(CLOCK_MONOTONIC)
            if now >= until:
                return
            if now - began > SPIN_NS:
                nanosleep(address(nap), NULL)

    def _use(self, out: np.ndarray | None) -> None:
        """A buffer is checked once, and its last view kept: making one costs as much as the rest of a poll."""
        room: int64_t = self._ring.kept if out is None else room_in(out, self.dtype)
        if room == 0:
            is_outdated = _differs_in_depth(out, self.dtype)
            cause = "out is for another depth than the feed now has: it" if is_outdated else "out"
            raise ValueError(f"{cause} must be like numpy.empty(n, cursor.dtype), with n at least 1")
        self._out, self._room = out, room
        self._view, self._view_length = None, 0

    def _seek(self, position: int, is_told: bint) -> None:
        """Go on from elsewhere. If `is_told`, the reader knows already that the writer is absent."""
        self._ring.rewind(position)
        self._told, self._notices, self._unread = is_told, None, None

    def _enter(self, mapping: Mapping) -> None:
        self._mapping = mapping
        self._ring = RingReader(mapping.segment, self._name)
        self.dtype: np.dtype = self._ring.dtype
        self._empty = np.empty(0, self.dtype)
        self._use(None)
        self._told = False

    def _without_writer(self, out: np.ndarray | None, room: int) -> np.ndarray:
        """The ring is drained and its writer is or was absent: say so once, then look for a new segment."""
        mapping: Mapping = self._feed._current()
        if not self._told:
            self._notices, self._told = self._stale_records(), True
        if self._notices is not None:
            batch = self._hand_out(self._notices, out, room)
            self._notices = self._notices or None
            return batch
        if mapping is not self._mapping:
            if self._ring.available():  # its last records, which say that its books are stale, came since we looked
                return self._read(out)
            self._enter(mapping)
            self._ring.rewind(0)
            self._polled[0] = None
            if out is None or out.dtype == self.dtype:
                return self._read(out)
        elif self._mapping.alive:
            self._told = False
        self._rest_until = self._feed._rest_until
        return self._empty

    def _is_resting(self) -> bint:
        """Whether its writer is absent, and was looked for a moment ago. Other feeds' records must not wait."""
        heartbeat = self._mapping.heartbeat
        is_abandoned: bint = heartbeat == address(self._mapping.never[0])
        if not self._told or self._notices is not None or is_abandoned:
            return False
        return clock_ns(CLOCK_MONOTONIC_COARSE) < self._rest_until and not is_beating(heartbeat)

    def _is_past_last_beat(self, batch: np.ndarray) -> bool:
        """Whether its writer was far behind. A reader who never catches up must learn that too."""
        beaten_at: int64_t = self._mapping.heartbeat[0]
        gave_up_at: int64_t = clock_ns(CLOCK_REALTIME) - clock_ns(CLOCK_MONOTONIC) + beaten_at + DEAD_NS
        return 0 < beaten_at < INT64_MAX and batch["ts_publish"][len(batch) - 1] > gave_up_at

    def _keep_stale(self, batch: np.ndarray) -> None:
        """A writer that is behind publishes without beating. When it beats again, it restates what is live."""
        if self._mapping.alive or self._has_stopped():
            self._told = False
        elif self._name == "updates":
            batch["state"] = State.STALE
        else:
            states = batch["kind"] == Kind.STATE
            batch["code"][states], batch["properties"][states] = State.STALE, reasons.of_absent_writer(self._mapping)

    def _has_stopped(self) -> bool:
        """Whether its writer stopped cleanly, and so has itself said that its books are stale."""
        return self._mapping.segment.header["heartbeat"][0] == 0

    def _stale_records(self) -> deque[np.ndarray] | None:
        if self._has_stopped():
            return None
        images = self._mapping.rows(self._mapping.images)
        images["state"] = State.STALE
        images["ts_publish"] = time.time_ns()
        if self._name == "updates" or not len(images):
            return deque([images]) if len(images) else None
        events = np.zeros(len(images), self.dtype)
        events["kind"], events["code"] = Kind.STATE, State.STALE
        events["properties"] = reasons.of_absent_writer(self._mapping)
        events["price"] = events["other_price"] = NO_PRICE
        for field in ("instrument", "seq", "ts_publish"):
            events[field] = images[field]
        return deque([events])


def _differs_in_depth(out: object, dtype: np.dtype) -> bool:
    return isinstance(out, np.ndarray) and out.dtype.names == dtype.names and out.dtype != dtype
