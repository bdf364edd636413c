"""Everything that rests in some books, as of one place in the event ring, taken with no help from the writer.

1. Note the ring's count, and copy the rows that were filled before it. The writer may be changing them meanwhile.
2. Wait until the ring shows every event that the writer had begun to apply.
3. Apply the events since step 1. Any row that was copied wrongly, or missed, is one that they touch.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cython import address, cast, nogil, pointer
from cython.cimports.fh.native_records import Event, Order, Progress
from cython.cimports.fh.reader.arrays import data_of, import_array
from cython.cimports.fh.reader.entries import Entry
from cython.cimports.fh.reader.mapping import Mapping, is_beating
from cython.cimports.fh.reader.snapshot import BATCH
from cython.cimports.fh.resting import size_of
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, address_of, fence_acquire, load_acquire
from cython.cimports.ringbuf.ring import RingReader, slot_at

from fh.enums import Kind, Reason, State
from fh.errors import Error, Overrun
from fh.layout import ORDERS_UNKNOWN, priority_offset
from fh.reader import entries as book_entries
from fh.reader.entries import ENTRY
from fh.reader.reasons import REASON_BITS

import_array()
PATIENCE = 2.0


class Snapshot(NamedTuple):
    position: int  # events from here on continue it
    images: np.ndarray  # for each book's number, seq and times. Its state is that at `position`; its levels are not
    reasons: np.ndarray
    entries: np.ndarray  # in no order
    newer: np.ndarray  # the events before `position` of books that were listed while it was being taken


class Snapshotter:
    """For one thread at a time."""

    def __init__(self, mapping: Mapping, feed: str) -> None:
        segment = mapping.segment
        if "holds" not in segment.layout.facts:
            raise Error(f"{feed} has no resting orders or deep levels: the first release wrote or recorded it")
        self.mapping = mapping
        self.holds: str = segment.layout.facts["holds"]
        self.rows_scanned = 0
        self._ring = RingReader(segment, "events")
        self._progress = cast(pointer[Progress], address_of(segment.region("progress")))
        self._rows = cast(pointer[Order], address_of(segment.region("resting")))
        self._row_count = segment.layout.regions["resting"].count
        self._extra = cast(pointer[uint64_t], address_of(segment.region("resting_extra")))
        self._cleared_at = cast(pointer[uint64_t], address_of(segment.region("cleared_at")))
        self._has_levels = self.holds == "levels"
        self._priority_offset = priority_offset(segment.layout)

    def take(self, choose: Callable[[int], np.ndarray]) -> Snapshot | None:
        """`choose` is given the number of books, and gives a flag for each. None if the writer is not alive."""
        deadline = time.monotonic() + PATIENCE
        while is_beating(self.mapping.heartbeat):
            try:
                return self._attempt(choose, deadline)
            except Overrun:
                if time.monotonic() > deadline:
                    raise Error("the event ring wraps before a snapshot can be taken: raise event_ring") from None
        return None

    def events_since(self, start: uint64_t, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Those of the wanted books and of any beyond them, their positions, and the ring's count. Raises Overrun."""
        flags, books = cast(Bytes, data_of(wanted)), cast(uint64_t, len(wanted))
        end: uint64_t = load_acquire(self._ring.head)
        events = np.empty(min(end - start, self._ring.kept), self._ring.dtype)
        positions = np.empty(len(events), np.int64)
        out, places = cast(pointer[Event], data_of(events)), cast(pointer[int64_t], data_of(positions))
        count: int64_t = 0
        position: uint64_t
        for position in range(start, start + cast(uint64_t, len(events))):
            event = cast(pointer[Event], slot_at(self._ring, position))
            instrument: uint64_t = event.instrument
            if instrument >= books or flags[instrument]:
                out[count], places[count] = event[0], position
                count += 1
        fence_acquire()
        if load_acquire(self._ring.head) - start > self._ring.kept:
            raise Overrun(0)
        return events[:count], positions[:count], end

    def apply(self, entries: np.ndarray, events: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return book_entries.apply(entries, events, positions, self.holds, self._priority_offset)

    def _attempt(self, choose: Callable[[int], np.ndarray], deadline: float) -> Snapshot | None:
        mapping = self.mapping
        # An image is up to date only as of the last flush.
        start = load_acquire(address(self._progress.flushed) if self.holds == "top" else self._ring.head)
        wanted = choose(mapping.count)
        numbers = np.flatnonzero(wanted)
        images = mapping.pick(mapping.images, numbers)
        images["state"] = mapping.states(numbers)
        reasons = (mapping.segment.region("reasons")["word"][numbers] & REASON_BITS).astype(np.uint8)
        if self.holds != "top":
            is_unknown = mapping.segment.region("cleared_at")["word"][numbers] == ORDERS_UNKNOWN
            images["state"][is_unknown], reasons[is_unknown] = State.STALE, Reason.NOT_RECORDED
        entries = book_entries.tops_of(images) if self.holds == "top" else self._copy(wanted, start)
        fence_acquire()
        applied = load_acquire(address(self._progress.applied))
        while load_acquire(self._ring.head) < applied:
            if not is_beating(mapping.heartbeat) or time.monotonic() > deadline:
                return None
            time.sleep(0)
        events, positions, end = self.events_since(start, wanted)
        if not is_beating(mapping.heartbeat):
            return None
        is_known = events["instrument"] < len(wanted)
        states = events[is_known & (events["kind"] == Kind.STATE)]
        rows = np.searchsorted(numbers, states["instrument"])
        images["state"][rows], reasons[rows] = states["code"], states["properties"]
        return Snapshot(
            end, images, reasons, self.apply(entries, events[is_known], positions[is_known]), events[~is_known]
        )

    def _copy(self, wanted: np.ndarray, start: uint64_t) -> np.ndarray:
        flags, books = cast(Bytes, data_of(wanted)), cast(uint64_t, len(wanted))
        self.rows_scanned = 1
        batches: list[np.ndarray] = []
        count: int64_t = BATCH
        while count == BATCH:
            batch = np.empty(BATCH, ENTRY)
            out = cast(pointer[Entry], data_of(batch))
            with nogil:
                count = self._scan(out, flags, books, start)
            batches.append(batch[:count])
        return book_entries.join(batches)

    def _scan(self, out: pointer[Entry], wanted: Bytes, books: uint64_t, start: uint64_t) -> int64_t:
        """Go on through the rows until BATCH are copied. Rows are first used in order, so a blank one is the end."""
        count: int64_t = 0
        row: uint64_t = self.rows_scanned
        while count < BATCH and row < self._row_count and self._rows[row].queued_at:
            order: Order = self._rows[row]
            if order.instrument < books and wanted[order.instrument] and order.mark:
                entry = out + count
                entry.order_id, entry.instrument, entry.side = order.id, order.instrument, order.mark & 3
                entry.price = order.price
                entry.size = self._extra[row] if self._has_levels else size_of(address(order))
                entry.orders = order.size if self._has_levels else 1
                entry.priority = self._extra[row] if self._priority_offset else 0
                fence_acquire()
                entry.queued_at = load_acquire(address(self._rows[row].queued_at))
                count += self._cleared_at[order.instrument] < entry.queued_at <= start
            row += 1
        self.rows_scanned = row
        return count
