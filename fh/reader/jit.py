"""Tops and events inside numba's `@njit`, as `fh.jit`. Make the handles in Python, and pass them in.

A handle belongs to one segment. After `fh run` has been stopped and started it is never live again: make another.
"""

from typing import Any, NamedTuple

import numpy as np

from fh.enums import State
from fh.errors import NotLive, Overrun
from fh.extras import require
from fh.reader.book import Book
from fh.reader.feed import Feed
from fh.reader.mapping import HEARTBEAT_AGES, Mapping
from fh.records import IMAGE_HEAD, NO_PRICE
from ringbuf.layout import OWNER_DIED, RING_HEAD_BYTES
from ringbuf.ring import RingReader

__all__ = ["BookHandle", "EventsHandle", "Top", "book", "events", "poll", "top"]

numba = require("numba", "numba")
ir, cgutils = require("llvmlite.ir", "numba"), require("numba.core.cgutils", "numba")
compiled = numba.njit(cache=True, nogil=True)

CLOCK_MONOTONIC_COARSE = 6
YOUNGEST, OLDEST = HEARTBEAT_AGES
FOR_EVER = 2**63 - 1  # a replay's heartbeat
LIVE = int(State.LIVE)
LEVELS = 1 + IMAGE_HEAD.itemsize // 8  # in words from the start of a row, which is its version
SEQ, TS_RECV = 2, 4


class BookHandle(NamedTuple):
    signs_of_life: np.ndarray
    row: np.ndarray
    depth: int


class EventsHandle(NamedTuple):
    signs_of_life: np.ndarray
    head: np.ndarray
    slots: np.ndarray
    kept: int
    position: np.ndarray


class Top(NamedTuple):
    live: bool
    bid_price: int
    bid_size: int
    ask_price: int
    ask_size: int
    seq: int
    ts_recv: int


def book(book: Book) -> BookHandle:
    """For `top`."""
    book.top()  # which moves it to the feed's present segment
    layout = book._mapping.segment.layout
    rows = book._mapping.segment.region("books").reshape(-1, layout.regions["books"].stride)
    return BookHandle(_signs_of_life(book._mapping), rows[book.instrument].view(np.int64), layout.facts["depth"])


def events(feed: Feed) -> EventsHandle:
    """For `poll`. It begins now."""
    mapping = feed._numbering()
    ring, memory = RingReader(mapping.segment, "events"), mapping.segment.region("events")
    head, slots = memory[:8].view(np.int64), memory[RING_HEAD_BYTES:].view(ring.dtype)
    return EventsHandle(_signs_of_life(mapping), head, slots, ring.kept, np.array([ring.position], np.int64))


def _signs_of_life(mapping: Mapping) -> np.ndarray:
    """The header's heartbeat, progress and life words."""
    return mapping.segment.header.view(np.int64)[8:11]


@numba.extending.intrinsic
def _load_acquire(_typing: Any, array: Any, index: Any) -> Any:
    """A plain load would be hoisted out of a loop, and never see a change."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return numba.int64(array, numba.int64), generate


@numba.extending.intrinsic
def _fence_acquire(_typing: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        builder.fence("acquire")
        return context.get_dummy_value()

    return numba.void(), generate


@numba.extending.intrinsic
def _coarse_clock(_typing: Any) -> Any:
    """Called by name, so that the code which uses it can be cached."""

    def generate(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        word, number = ir.IntType(64), ir.IntType(32)
        now = cgutils.alloca_once(builder, ir.LiteralStructType([word, word]))
        call = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(number, [number, now.type]), "clock_gettime"
        )
        builder.call(call, [number(CLOCK_MONOTONIC_COARSE), now])
        seconds, nanoseconds = (builder.extract_value(builder.load(now), field) for field in (0, 1))
        return builder.add(builder.mul(seconds, word(10**9)), nanoseconds)

    return numba.int64(), generate


@compiled
def _is_beating(signs_of_life: np.ndarray) -> bool:
    if _load_acquire(signs_of_life, 2) & OWNER_DIED:
        return False
    beaten_at = _load_acquire(signs_of_life, 0)
    return beaten_at == FOR_EVER or (beaten_at != 0 and YOUNGEST < _coarse_clock() - beaten_at < OLDEST)


@compiled
def top(book: BookHandle) -> Top:
    """A consistent copy, which is `live` only while the writer is alive."""
    row, depth = book.row, book.depth
    while True:
        is_alive = _is_beating(book.signs_of_life)
        version = _load_acquire(row, 0)
        is_live = is_alive and row[1] >> 32 & 0xFF == LIVE
        bid, ask = LEVELS, LEVELS + 2 * depth
        copy = Top(is_live, row[bid], row[bid + depth], row[ask], row[ask + depth], row[SEQ], row[TS_RECV])
        _fence_acquire()
        if version & 1 == 0 and _load_acquire(row, 0) == version:
            return copy
        if not is_alive:  # it died inside the row
            return Top(False, NO_PRICE, 0, NO_PRICE, 0, 0, 0)


@compiled
def poll(events: EventsHandle, out: np.ndarray) -> int:
    """Copy the next events, perhaps none, to `out`, and return how many.

    Raises NotLive while the writer is dead, frozen or far behind, and Overrun once if it has lapped the handle.
    """
    if not _is_beating(events.signs_of_life):
        raise NotLive("the feed's writer is not running, or is far behind")
    position = events.position[0]
    count = min(_load_acquire(events.head, 0) - position, len(out))
    for index in range(count):
        out[index] = events.slots[(position + index) & (len(events.slots) - 1)]
    _fence_acquire()
    head = _load_acquire(events.head, 0)
    if head - position > events.kept:
        events.position[0] = head - (events.kept - events.kept // 8)
        raise Overrun(events.position[0] - position)
    events.position[0] += count
    return count
