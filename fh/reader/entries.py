"""A reader's own copy of what rests in some books, and how events change it.

An entry is an order. On a feed of levels it is a level, and on a feed of quotes the best of one side.
"""

from typing import Any

import numpy as np
from cython import cast, nogil, p_void, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.fh.reader.arrays import data_of, import_array
from cython.cimports.fh.reader.entries import Entry
from cython.cimports.fh.resting import keeps_place, level_id, priority_of
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.libc.stdlib import qsort

from fh.enums import Kind, Side

import_array()

ENTRY = np.dtype(
    [
        ("order_id", "u8"),
        ("price", "i8"),
        ("size", "i8"),
        ("priority", "u8"),  # the venue's own, less one
        ("queued_at", "u8"),  # the event ring's count when it joined its queue
        ("instrument", "u4"),
        ("orders", "u4"),
        ("side", "u8"),
    ]
)
Entries = dict[tuple[Any, Any], tuple[Any, ...]]  # by instrument and id


def compare(first: Any, second: Any) -> int:
    a, b = cast(pointer[Entry], first), cast(pointer[Entry], second)
    if a.instrument != b.instrument:
        return -1 if a.instrument < b.instrument else 1
    if a.side != b.side:
        return -1 if a.side < b.side else 1
    if a.price != b.price:
        return -1 if (a.price > b.price) == (a.side == r.SIDE_BID) else 1
    if a.priority != b.priority:
        return -1 if a.priority < b.priority else 1
    return -1 if a.queued_at < b.queued_at else a.queued_at > b.queued_at


def sort(entries: np.ndarray) -> None:
    """By instrument; then bids before asks, best first, and in queue order."""
    first, count = cast(p_void, data_of(entries)), cast(uint64_t, len(entries))
    with nogil:
        qsort(first, count, sizeof(Entry), compare)


def select(entries: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """This and `join` are many times faster than indexing and joining records, which go field by field."""
    return entries.take(np.flatnonzero(is_wanted))


def join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.view(np.uint8) for part in parts]).view(ENTRY)


def tops_of(images: np.ndarray) -> np.ndarray:
    entries = np.zeros((len(images), 2), ENTRY)
    for column, (name, side) in enumerate((("bid", Side.BID), ("ask", Side.ASK))):
        entries["instrument"][:, column] = images["instrument"]
        entries["order_id"][:, column] = entries["side"][:, column] = side
        for field in ("price", "size", "orders"):
            entries[field][:, column] = images[f"{name}_{field}"][:, 0]
    return select(entries.ravel(), entries["size"].ravel() > 0)


def apply(entries: np.ndarray, events: np.ndarray, positions: np.ndarray, holds: str, offset: int64_t) -> np.ndarray:
    """The entries after these events, in no order. `offset` is where an event has its priority, or 0.

    Each event states the whole of what it leaves, so it does no harm if the entries show its effect already.
    """
    kinds = events["kind"]
    changed = events["instrument"][kinds <= Kind.CLEAR]
    if not len(changed):
        return entries
    clears = kinds == Kind.CLEAR
    cleared = dict(zip(events["instrument"][clears].tolist(), positions[clears].tolist(), strict=True))
    if cleared:
        entries = select(entries, ~np.isin(entries["instrument"], list(cleared)))
    column, keys = ("order_id", events["order_id"]) if holds == "orders" else ("instrument", changed)
    is_touched = entries[column] == keys[0] if len(keys) == 1 else np.isin(entries[column], keys)
    touched: Entries = {(entry[5], entry[0]): entry for entry in select(entries, is_touched).tolist()}
    for index, position in enumerate(positions.tolist()):
        event = cast(pointer[Event], data_of(events)) + cast(int64_t, index)
        if position <= cleared.get(event.instrument, -1):
            continue
        if holds == "orders" and event.kind <= r.KIND_EXECUTE:
            _apply_to_orders(touched, event, position + 1, offset)
        elif holds == "levels" and event.kind == r.KIND_LEVEL:
            _set(touched, event, level_id(event), event.side, event.price, event.size)
        elif holds == "top" and event.kind == r.KIND_BEST:
            _set(touched, event, event.side, event.side, event.price, event.size)
        elif holds == "top" and event.kind == r.KIND_QUOTE:
            if event.sets & r.SETS_BID:
                _set(touched, event, r.SIDE_BID, r.SIDE_BID, event.price, event.size)
            if event.sets & r.SETS_ASK:
                _set(touched, event, r.SIDE_ASK, r.SIDE_ASK, event.other_price, event.other_size)
    return join([select(entries, ~is_touched), np.array(list(touched.values()), ENTRY)])


def _set(entries: Entries, event: pointer[Event], id: uint64_t, side: int64_t, price: int64_t, size: int64_t) -> None:
    if size and price != NO_PRICE and side in (r.SIDE_BID, r.SIDE_ASK):
        entries[event.instrument, id] = (id, price, size, 0, 0, event.instrument, event.orders, side)
    else:
        entries.pop((event.instrument, id), None)


def _apply_to_orders(entries: Entries, event: pointer[Event], queued_at: uint64_t, offset: int64_t) -> None:
    key = (event.instrument, event.order_id)
    known = None if event.kind == r.KIND_ADD else entries.pop(key, None)
    if event.kind in (r.KIND_CANCEL, r.KIND_EXECUTE):
        if known is not None and 0 <= event.size < event.other_size:
            entries[key] = (event.order_id, event.other_price, event.other_size - event.size, *known[3:])
    elif keeps_place(event):
        if known is not None:
            entries[key] = (event.order_id, event.price, event.size, *known[3:])
    elif event.kind != r.KIND_DELETE and event.side in (r.SIDE_BID, r.SIDE_ASK):
        id: uint64_t = event.other_id if event.kind == r.KIND_REPLACE else event.order_id
        entry = (id, event.price, event.size, priority_of(event, offset), queued_at, event.instrument, 1, event.side)
        entries.setdefault((event.instrument, id), entry)  # a duplicate leaves the first, as it does in the writer
