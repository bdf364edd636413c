"""Carries a ring's records to a file."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fh.errors import Overrun
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.records import NO_INSTRUMENT
from fh.tape.recording.columns import hole_columns, to_columns
from fh.tape.recording.streams import StreamWriter, pa

log = logging.getLogger(__name__)

BATCH = 8192


class Names:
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


class Tape:
    def __init__(self, cursor: Cursor, names: Names) -> None:
        self.cursor = cursor
        self.file: StreamWriter | None = None
        self.holes = 0
        self.laps = 0
        self.recorded = 0
        self._names = names
        self._buffer = np.empty(BATCH, cursor.dtype)
        self._count = 0
        self._last_ts = time.time_ns()

    def begin(self, path: Path, facts: bytes) -> None:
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

    def lag(self) -> float:
        """Seconds by which what has been flushed is behind the ring. Less than a batch is no lag."""
        return max(time.time_ns() - self._last_ts, 0) / 1e9 if self.cursor.backlog > BATCH else 0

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
        self.laps += 1
        if self.file is None:
            return
        log.warning("%s: the recorder fell behind and lost %d records; the hole is marked", self.file.path, lost)
        self.file.write(hole_columns(self._buffer.dtype, self._last_ts, lost))
