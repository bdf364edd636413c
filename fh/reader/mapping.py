"""One read-only mapping of a feed's segment, and consistent copies of its rows."""

import time
from typing import Any

import numpy as np
from cython import address, bint, cast, pointer
from cython.cimports.fh.constants import COARSE_CLOCK_NS, DEAD_NS, SYMBOL_BYTES
from cython.cimports.fh.native_records import STATE_STALE, Counters, ImageHead, Instrument
from cython.cimports.fh.reader.mapping import STATUS_STATE, is_beating
from cython.cimports.libc.stdint import uint8_t, uint64_t
from cython.cimports.libc.string import memcmp, memcpy
from cython.cimports.ringbuf.native import Bytes, address_of, load_acquire
from cython.cimports.ringbuf.table import VERSION_BYTES, Table

from fh.layout import check_feed_layout
from fh.records import NO_PRICE, STATUS_PRICES
from fh.units import printable
from ringbuf.segment import Segment

PATIENCE = 0.5
HEARTBEAT_AGES = (-COARSE_CLOCK_NS, DEAD_NS)  # between which `is_beating`, for readers that cannot call it


class Mapping:
    def __init__(self, segment: Segment) -> None:
        check_feed_layout(segment.name, segment.layout)
        self.segment = segment
        self.instruments = Table(segment, "instruments")
        self.images = Table(segment, "books")
        self.statuses = Table(segment, "status")
        self.counters = cast(pointer[Counters], address_of(segment.region("counters")))
        self.heartbeat = cast(pointer[uint64_t], address_of(segment.header["heartbeat"]))
        self.never = [0, 0, 0]  # the header words of a writer that has stopped
        self.closed = False
        self.blanks = {
            self.images: _blank(self.images.dtype, ("bid_price", "ask_price")),
            self.statuses: _blank(self.statuses.dtype, STATUS_PRICES),
        }

    @property
    def alive(self) -> bool:
        return is_beating(self.heartbeat)

    @property
    def count(self) -> int:
        return min(load_acquire(address(self.counters.instruments)), self.instruments.count)

    def copy(self, table: Table, row: uint64_t, out: pointer[uint8_t], alive: bint) -> None:
        """A consistent row, marked stale unless `alive`.

        Ask whether the writer is alive first: later, a new writer's heartbeat could make a dead one's row look live.
        """
        deadline = 0.0
        while not table.copy(row, out):
            deadline = deadline or time.monotonic() + PATIENCE
            if not is_beating(self.heartbeat) or time.monotonic() > deadline:
                if table in self.blanks:
                    memcpy(out, address_of(self.blanks[table]), table.record_bytes)
                    cast(pointer[ImageHead], out).instrument = row
                else:  # an instrument's symbol never changes once it is counted
                    memcpy(out, table.peek(row), table.record_bytes)
                return
            time.sleep(0)
        if not alive:
            cast(pointer[ImageHead], out).state = STATE_STALE  # a status row begins the same way

    def rows(self, table: Table, first: int = 0) -> np.ndarray:
        """Every instrument's row, from `first` on."""
        return self.pick(table, np.arange(first, self.count))

    def pick(self, table: Table, instruments: np.ndarray) -> np.ndarray:
        alive: bint = table is self.instruments or is_beating(self.heartbeat)
        instruments = np.ascontiguousarray(instruments, np.uint64)
        numbers = cast(pointer[uint64_t], address_of(instruments))
        rows = np.empty(len(instruments), table.dtype)
        out = address_of(rows)
        for index in range(len(rows)):
            self.copy(table, numbers[index], out + index * table.record_bytes, alive)
        return rows

    def states(self, instruments: np.ndarray) -> np.ndarray:
        """From the status rows, which show a change of state before the ring does."""
        states = self.segment.region("status")[VERSION_BYTES + STATUS_STATE :: self.statuses.stride]
        return states[instruments]

    def column(self, table: str, field: str) -> np.ndarray:
        """A view that takes no lock, so only for a field of one byte, or one that never changes."""
        region = self.segment.layout.regions[table]
        fields: Any = region.dtype.fields
        kind, offset = fields[field]
        return np.ndarray(region.count, kind, self.segment.region(table), VERSION_BYTES + offset, (region.stride,))

    def symbol(self, instrument: uint64_t) -> str:
        return printable(self.row(instrument).symbol[:SYMBOL_BYTES].rstrip(b"\0"))

    def size_decimals(self, instrument: uint64_t) -> int:
        return self.row(instrument).size_decimals

    def row(self, instrument: uint64_t) -> pointer[Instrument]:
        if instrument >= min(load_acquire(address(self.counters.instruments)), self.instruments.count):
            raise KeyError(f"there is no instrument {instrument}")
        return cast(pointer[Instrument], self.instruments.peek(instrument))

    def starting_with(self, prefix: bytes, first: uint64_t, end: uint64_t) -> list[int]:
        """The instruments in that range whose symbols begin so."""
        text, length = cast(Bytes, prefix), cast(uint64_t, min(len(prefix), SYMBOL_BYTES))
        rows, found = self.instruments.peek(0), []
        for instrument in range(first, min(end, self.instruments.count)):
            row = cast(pointer[Instrument], rows + instrument * self.instruments.stride)
            if cast(uint8_t, row.symbol[0]) == text[0] and memcmp(row.symbol, text, length) == 0:
                found.append(instrument)
        return found

    def abandon(self) -> None:
        """Send every handle to its slow path. The memory stays mapped until the last of them is gone."""
        self.heartbeat = address(self.never[0])

    def close(self) -> None:
        self.abandon()
        self.closed = True
        self.segment.close()


def _blank(dtype: np.dtype, prices: tuple[str, ...]) -> np.ndarray:
    blank = np.zeros(1, dtype)
    for name in prices:
        blank[name] = NO_PRICE
    return blank
