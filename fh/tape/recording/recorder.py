"""Records one feed, as an ordinary reader."""

import copy
import logging
import os
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from fh.book.status import apply_to_statuses
from fh.errors import Overrun
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.records import EVENT, NO_INSTRUMENT, STATUS
from fh.tape.recording.files import (
    STATUS_PREFIX,
    VERSION,
    Facts,
    StreamWriter,
    claim,
    hole_columns,
    pa,
    to_columns,
)
from fh.tape.recording.names import part_path
from fh.tape.recording.opening import FEW_ORDERS, Opening, Worker
from ringbuf.ring import MAX_SLACK

log = logging.getLogger(__name__)

BATCH = 8192
FLUSH_SECONDS = 0.25
RESTART_PAUSE = 1.0  # between parts that are begun because of an overrun, and between tries for missing orders
ATTEMPTS = 5  # at a start file, while instruments are being added
COMMIT_SECONDS = 0.5  # for the writer to finish its batch
SEGMENT_FACTS = ("source", "depth", "holds", "priority", "trade_side", "max_orders", "max_levels")


class _Names:
    """Adds each record's symbol and size decimals, so that a file needs no other."""

    def __init__(self, feed: Feed) -> None:
        self._mapping = feed._current()
        self._rows = feed.instruments()[:0]
        self._symbols = pa.array([], pa.string())

    def with_records(self, records: np.ndarray) -> dict[str, Any]:
        return self.columns(records) | to_columns(records) | {"lost": pa.array(np.zeros(len(records), np.int64))}

    def columns(self, records: np.ndarray) -> dict[str, Any]:
        if self._mapping.count > len(self._rows):
            new = self._mapping.rows(self._mapping.instruments, len(self._rows))
            symbols = [symbol.decode(errors="backslashreplace") for symbol in new["symbol"].tolist()]
            self._rows = np.concatenate([self._rows, new])
            self._symbols = pa.concat_arrays([self._symbols, pa.array(symbols, pa.string())])
        numbers = records["instrument"].astype(np.int64)
        nameless = numbers == NO_INSTRUMENT
        decimals = np.zeros(len(numbers), np.uint8)
        decimals[~nameless] = self._rows["size_decimals"][numbers[~nameless]]
        return {"symbol": self._symbols.take(pa.array(numbers, mask=nameless)), "size_decimals": pa.array(decimals)}


class _Tape:
    """Carries one ring to a file."""

    def __init__(self, cursor: Cursor, names: _Names) -> None:
        self.cursor = cursor
        self.file: StreamWriter | None = None
        self.holes = 0
        self.recorded = 0
        self._names = names
        self._buffer = np.empty(BATCH, cursor.dtype)
        self._count = 0
        self._last_ts = time.time_ns()

    def begin(self, path: Path, facts: Facts) -> None:
        self.file = StreamWriter(path, facts, self._names.with_records(self._buffer[:0]))
        self.holes = 0

    def pull(self) -> np.ndarray:
        """Returns the new records."""
        if self._count == BATCH:
            self.flush()
        try:
            batch = self.cursor.poll(self._buffer[self._count :])
        except Overrun as overrun:
            self._mark_hole(overrun.lost)
            return self._buffer[:0]
        self._count += len(batch)
        return batch

    def catch_up(self) -> Iterator[np.ndarray]:
        """`pull` what the ring holds now."""
        for _ in range(self.cursor.backlog // BATCH + 2):
            yield self.pull()

    def flush(self) -> None:
        records, self._count = self._buffer[: self._count], 0
        if self.file is not None and len(records):
            self.file.write(self._names.with_records(records))
            self.recorded += len(records)
            self._last_ts = int(records["ts_publish"][-1])

    def close(self) -> None:
        self.flush()
        if self.file is not None:
            self.file.close()
            self.file = None

    def _mark_hole(self, lost: int) -> None:
        self.flush()
        self.holes += 1
        if self.file is None:
            return
        log.warning("%s: the recorder fell behind and lost %d records; the hole is marked", self.file.path, lost)
        self.file.write(hole_columns(self._buffer.dtype, self._last_ts, lost))


class Recorder:
    def __init__(self, feed: Feed, folder: Path, part_seconds: float, part_bytes: int) -> None:
        self._feed = feed
        self._folder = folder / feed.name
        self._lock = claim(self._folder)
        self._part_seconds = part_seconds
        self._part_bytes = part_bytes
        self._flushed_at = 0.0
        self._earlier = 0
        self._worker = Worker()
        self._follow(from_start=False)

    @property
    def recorded(self) -> int:
        return self._earlier + self._events.recorded

    def step(self) -> bool:
        """Returns whether there is more to read at once."""
        pulled = max(len(tape.pull()) for tape in (self._events, self._updates))
        now = time.monotonic()
        if now - self._flushed_at >= FLUSH_SECONDS:
            self._flushed_at = now
            for tape in (self._events, self._updates):
                tape.flush()
        self._worker.check()
        if not pulled and self._feed._current() is not self._mapping:
            self._end_part()
            self._earlier = self.recorded
            self._follow(from_start=True)
        elif self._opening or self._is_part_due(now) or self._may_find_orders(now):
            self._rotate(now)
        return pulled > BATCH // 8

    def close(self) -> None:
        try:
            self._end_part()
        finally:
            os.close(self._lock)

    def _end_part(self) -> None:
        for tape in (self._events, self._updates):
            list(tape.catch_up())
            tape.close()
        self._worker.check(wait=True)

    def _is_part_due(self, now: float) -> bool:
        age = now - self._began_at
        has_hole = self._events.holes or self._updates.holes
        size = sum(tape.file.size for tape in (self._events, self._updates) if tape.file)
        return age >= self._part_seconds or size >= self._part_bytes or bool(has_hole and age >= RESTART_PAUSE)

    def _may_find_orders(self, now: float) -> bool:
        return self._lacks_orders and now >= self._retry_at and self._mapping.alive

    def _rotate(self, now: float) -> None:
        """Begin a new part, as soon as there is a snapshot for it."""
        if self._facts.has_orders and self._opening is None:
            self._opening = Opening(self._mapping, self._feed.name, self._worker)
        if self._opening and self._stem and not self._opening.snapshot.done():
            return
        opening, self._opening = self._opening, None
        if opening:
            opening.snapshot.result()  # only the first part waits for it
        images, statuses = self._rows_now()
        orders = opening.events_at(self._events.cursor._ring.position, images, statuses) if opening else iter(())
        self._retry_at = now + RESTART_PAUSE * self._mapping.alive
        if orders is not None or not self._stem or self._is_part_due(now):
            self._begin_part(images, statuses, orders)

    def _follow(self, *, from_start: bool) -> None:
        """The cursors stay with this segment: in another, the instrument numbers mean other things."""
        self._mapping = self._feed._current()
        self._fixed = Feed(self._feed.name, self._mapping.segment, follows=False)
        self._names = _Names(self._fixed)
        self._events, self._updates = (
            _Tape(cursor, self._names) for cursor in (self._fixed.events(), self._fixed.updates())
        )
        layout = self._mapping.segment.layout
        self._facts = Facts(
            version=VERSION,
            feed=self._feed.name,
            max_instruments=layout.regions["books"].count,
            follows="",
            continues=False,
            **{name: layout.facts[name] for name in SEGMENT_FACTS if layout.facts.get(name) is not None},
        )
        self._worker.is_inline = max(self._facts.max_orders, self._facts.max_levels) <= FEW_ORDERS
        self._opening: Opening | None = None
        self._lacks_orders = False
        self._stem = ""
        if from_start:
            for tape in (self._events, self._updates):
                tape.cursor._ring.rewind(0)
            self._begin_part(np.empty(0, self._updates.cursor.dtype), np.empty(0, STATUS), iter(()))
        else:
            self._rotate(time.monotonic())

    def _rows_now(self) -> tuple[np.ndarray, np.ndarray]:
        """Every image and status row, brought to where the cursors then stand."""
        for _ in range(ATTEMPTS):
            for tape in (self._events, self._updates):
                list(tape.catch_up())
            holes = self._events.holes + self._updates.holes
            statuses = self._mapping.rows(self._mapping.statuses)
            images = self._mapping.rows(self._mapping.images)[: len(statuses)]
            self._advance(statuses)
            for batch in self._updates.catch_up():
                known = batch[batch["instrument"] < len(images)]
                images[known["instrument"]] = known
            if self._mapping.count == len(images) and holes == self._events.holes + self._updates.holes:
                break
        return images, statuses

    def _advance(self, statuses: np.ndarray) -> None:
        """Each row was copied at its own moment, perhaps with events that the ring has yet to show."""
        ring = self._events.cursor._ring
        first, deadline = ring.position, time.monotonic() + COMMIT_SECONDS
        included = (statuses["position"] - np.uint32(first % 2**32)).astype(np.int64)
        included[included > self._events.cursor.backlog + 2 * MAX_SLACK] = 0  # those are behind
        while True:
            for batch in self._events.catch_up():
                places = ring.position - first - len(batch) + np.arange(len(batch))
                known = batch["instrument"] < len(statuses)
                apply_to_statuses(batch[known][places[known] >= included[batch["instrument"][known]]], statuses)
            if ring.position - first >= included.max(initial=0) or time.monotonic() > deadline:
                return

    def _begin_part(self, images: np.ndarray, statuses: np.ndarray, orders: Iterator[np.ndarray] | None) -> None:
        is_whole = not (self._events.holes or self._updates.holes or self._lacks_orders)
        facts = msgspec.structs.replace(self._facts, follows=self._stem, continues=bool(self._stem) and is_whole)
        for tape in (self._events, self._updates):
            tape.close()
        self._stem = datetime.now(UTC).strftime("%Y%m%dT%H%M%S-%fZ")
        stem = self._folder / self._stem
        listed = {"listed": pa.array(self._fixed.instruments()["listed"][: len(images)].copy())}
        start = self._names.columns(images) | listed | to_columns(images) | to_columns(statuses, STATUS_PREFIX)
        StreamWriter(part_path(stem, "start"), facts, start).close()
        if facts.has_orders:
            file = StreamWriter(part_path(stem, "orders"), facts, self._names.with_records(np.empty(0, EVENT)))
            names = copy.copy(self._names)  # the thread's own
            self._worker.run(lambda: _write_orders(file, names, orders or iter(())))
        self._lacks_orders = orders is None
        self._events.begin(part_path(stem, "events"), facts)
        self._updates.begin(part_path(stem, "updates"), facts)
        self._began_at = time.monotonic()


def _write_orders(file: StreamWriter, names: _Names, orders: Iterator[np.ndarray]) -> None:
    for events in orders:
        for first in range(0, len(events), BATCH):
            file.write(names.with_records(events[first : first + BATCH]))
    file.close()
