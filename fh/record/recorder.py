"""Records one feed, as an ordinary reader."""

import logging
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from fh.enums import GapOrigin, Kind
from fh.errors import Overrun
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.record.files import STATUS_PREFIX, VERSION, Facts, StreamWriter, pa, part_path, to_columns
from fh.records import NO_INSTRUMENT, NO_PRICE

log = logging.getLogger(__name__)

BATCH = 8192
FLUSH_SECONDS = 0.25
RESTART_PAUSE = 1.0  # between parts that are begun because of an overrun
SETTLING_ROUNDS = 10


class _Names:
    """Adds each record's symbol and size decimals, so that a file needs no other."""

    def __init__(self, feed: Feed) -> None:
        self._mapping = feed._current()
        self._rows = feed.instruments()[:0]
        self._symbols = pa.array([], pa.string())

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
        self.has_hole = False
        self.recorded = 0
        self._names = names
        self._buffer = np.empty(BATCH, cursor.dtype)
        self._count = 0
        self._last_ts = time.time_ns()

    def begin(self, path: Path, facts: Facts) -> None:
        self.file = StreamWriter(path, facts, self._columns(self._buffer[:0]))
        self.has_hole = False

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

    def flush(self) -> None:
        records, self._count = self._buffer[: self._count], 0
        if self.file is not None and len(records):
            self.file.write(self._columns(records))
            self.recorded += len(records)
            self._last_ts = int(records["ts_publish"][-1])

    def close(self) -> None:
        self.flush()
        if self.file is not None:
            self.file.close()
            self.file = None

    def _mark_hole(self, lost: int) -> None:
        self.flush()
        self.has_hole = True
        if self.file is None:
            return
        log.warning("%s: the recorder fell behind and lost %d records; the hole is marked", self.file.path, lost)
        mark: np.ndarray = np.zeros(1, self._buffer.dtype)
        mark["instrument"], mark["ts_publish"] = NO_INSTRUMENT, self._last_ts
        if "kind" in (mark.dtype.names or ()):
            mark["kind"], mark["code"], mark["size"] = Kind.GAP, GapOrigin.RECORDER, lost
            mark["price"] = mark["other_price"] = NO_PRICE
        self.file.write(self._columns(mark, lost))

    def _columns(self, records: np.ndarray, lost: int = 0) -> dict[str, Any]:
        return self._names.columns(records) | to_columns(records) | {"lost": pa.array(np.full(len(records), lost))}


class Recorder:
    def __init__(self, feed: Feed, folder: Path, part_seconds: float, part_bytes: int) -> None:
        self._feed = feed
        self._folder = folder / feed.name
        self._part_seconds = part_seconds
        self._part_bytes = part_bytes
        self._flushed_at = 0.0
        self._earlier = 0
        self._follow()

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
        age = now - self._began_at
        has_hole = self._events.has_hole or self._updates.has_hole
        size = sum(tape.file.size for tape in (self._events, self._updates) if tape.file)
        if not pulled and self._feed._current() is not self._mapping:
            self.close()
            self._earlier = self.recorded
            self._follow()
        elif age >= self._part_seconds or size >= self._part_bytes or (has_hole and age >= RESTART_PAUSE):
            self._begin_part(continues=True)
        return pulled > BATCH // 8

    def close(self) -> None:
        self._catch_up()
        for tape in (self._events, self._updates):
            tape.close()

    def _follow(self) -> None:
        """The cursors stay with this segment: in another, the instrument numbers mean other things."""
        self._mapping = self._feed._current()
        self._fixed = Feed(self._feed.name, self._mapping.segment, follows=False)
        self._names = _Names(self._fixed)
        self._events, self._updates = (
            _Tape(self._fixed.events(), self._names),
            _Tape(self._fixed.updates(), self._names),
        )
        self._begin_part(continues=False)

    def _catch_up(self) -> np.ndarray:
        """Take what the rings hold now. Returns the instruments whose rows that may have changed."""
        touched = []
        for tape in (self._events, self._updates):
            for _ in range(tape.cursor.backlog // BATCH + 2):
                batch = tape.pull()
                is_status = tape is self._events and (batch["kind"] == Kind.EXECUTE) | (batch["kind"] > Kind.CLEAR)
                touched.append(batch["instrument"][is_status] if tape is self._events else batch["instrument"])
        return np.unique(np.concatenate(touched))

    def _rows_now(self) -> tuple[np.ndarray, np.ndarray]:
        """Every image and status row, as of where the cursors then stand: a row that moves is copied again."""
        mapping = self._fixed._current()
        self._catch_up()
        statuses = mapping.rows(mapping.statuses)
        images = mapping.rows(mapping.images)[: len(statuses)]
        for _ in range(SETTLING_ROUNDS):
            touched = self._catch_up()
            if not len(touched := touched[touched < len(images)]):
                break
            images[touched], statuses[touched] = (
                mapping.pick(mapping.images, touched),
                mapping.pick(mapping.statuses, touched),
            )
        return images, statuses

    def _begin_part(self, *, continues: bool) -> None:
        images, statuses = self._rows_now()
        layout = self._mapping.segment.layout
        whole = continues and not (self._events.has_hole or self._updates.has_hole)
        facts = Facts(
            VERSION,
            self._feed.name,
            layout.facts["source"],
            layout.facts["depth"],
            layout.regions["books"].count,
            whole,
        )
        for tape in (self._events, self._updates):
            tape.close()
        stem = self._folder / datetime.now(UTC).strftime("%Y%m%dT%H%M%S-%fZ")
        listed = {"listed": pa.array(self._fixed.instruments()["listed"][: len(images)].copy())}
        start = self._names.columns(images) | listed | to_columns(images) | to_columns(statuses, STATUS_PREFIX)
        StreamWriter(part_path(stem, "start"), facts, start).close()
        self._events.begin(part_path(stem, "events"), facts)
        self._updates.begin(part_path(stem, "updates"), facts)
        self._began_at = time.monotonic()
