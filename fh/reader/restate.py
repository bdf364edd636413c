"""The current books as records, for a stream that starts with them or has been lapped."""

from collections.abc import Callable, Iterator

import numpy as np

from fh.enums import Flag, Kind, State
from fh.reader import entries as book_entries
from fh.reader import reasons
from fh.reader.mapping import Mapping
from fh.reader.snapshot import Snapshot
from fh.records import EVENT, NO_PRICE
from ringbuf.ring import RingReader

BOOKS_AT_ONCE = 256
KINDS = {"orders": Kind.ADD, "levels": Kind.LEVEL, "top": Kind.BEST}


def latest_images(mapping: Mapping, choose: Callable[[int], np.ndarray]) -> tuple[np.ndarray, int]:
    """The books' images, and the place in the update ring from which later ones follow."""
    ring = RingReader(mapping.segment, "updates")
    start, instruments = ring.position, np.flatnonzero(choose(mapping.count))
    images = mapping.pick(mapping.images, instruments)
    since = np.empty(min(ring.written - start, ring.kept), ring.dtype)
    if len(since) and ring.read(since) < 0:
        return images, start  # which is lapped already, so the stream will come back for more
    is_known = np.isin(since["instrument"], instruments)
    images[np.searchsorted(instruments, since["instrument"][is_known])] = since[is_known]
    return np.concatenate([images, since[~is_known]]), ring.position


def without_writer(mapping: Mapping, instruments: np.ndarray) -> Snapshot:
    """Empty books that are stale."""
    images = mapping.pick(mapping.images, instruments)
    images["state"] = State.STALE
    why = np.full(len(images), reasons.of_absent_writer(mapping), np.uint8)
    return Snapshot(0, images, why, np.empty(0, book_entries.ENTRY), np.empty(0, EVENT))


def as_events(snapshot: Snapshot, facts: dict[str, str], now: int) -> Iterator[np.ndarray]:
    """For each book a CLEAR, what rests in it, and its STATE."""
    entries = snapshot.entries
    book_entries.sort(entries)
    bounds = np.append(np.searchsorted(entries["instrument"], snapshot.images["instrument"]), len(entries))
    for first in range(0, len(snapshot.images), BOOKS_AT_ONCE):
        books = slice(first, first + BOOKS_AT_ONCE)
        images, edges = snapshot.images[books], bounds[first : first + BOOKS_AT_ONCE + 1]
        own, lengths = entries[edges[0] : edges[-1]], np.diff(edges) + 2
        events = np.zeros(lengths.sum(), EVENT)
        events["price"] = events["other_price"] = NO_PRICE
        events["ts_publish"] = now
        for field in ("instrument", "seq", "ts_event", "ts_recv"):
            events[field] = np.repeat(images[field], lengths)
        states = np.cumsum(lengths) - 1
        clears = states + 1 - lengths
        resting = np.delete(np.arange(len(events)), np.concatenate([clears, states]))
        events["kind"][clears], events["kind"][states] = Kind.CLEAR, Kind.STATE
        events["code"][states] = images["state"]
        events["properties"][states] = snapshot.reasons[books] * (images["state"] != State.LIVE)
        events["kind"][resting], events["flags"][resting] = KINDS[facts["holds"]], Flag.SNAPSHOT
        for field in ("side", "price", "size", "order_id" if facts["holds"] == "orders" else "orders"):
            events[field][resting] = own[field]
        if facts.get("priority") and facts["holds"] == "orders":
            events[facts["priority"]][resting] = own["priority"] + 1
        yield events
    yield snapshot.newer
