"""All of one book. The first read scans the feed's orders, and later ones apply the events since."""

import numpy as np

from fh.enums import Kind, Reason, State
from fh.errors import Error, NotLive, Overrun
from fh.reader import entries as book_entries
from fh.reader import reasons
from fh.reader.mapping import Mapping
from fh.reader.snapshot import Snapshotter
from fh.records import NO_PRICE

ORDER = np.dtype([("order_id", "u8"), ("side", "u1"), ("price", "i8"), ("size", "i8")], align=True)
LEVEL = np.dtype([("side", "u1"), ("price", "i8"), ("size", "i8"), ("orders", "u4")], align=True)
ROWS_PER_EVENT = 100  # scanning this many rows takes as long as applying one event


class WholeBook:
    def __init__(self, mapping: Mapping, instrument: int, name: str) -> None:
        self._snapshotter = Snapshotter(mapping, name)
        self._instrument = instrument
        self._name = name
        self._wanted = np.zeros(0, np.bool_)
        self._entries = np.empty(0, book_entries.ENTRY)
        self._position: int | None = None  # None unless the entries are of a live book
        self._is_sorted = False

    def orders(self) -> np.ndarray:
        self._require_orders()
        return _columns(self._shown(), ORDER)

    def levels(self) -> np.ndarray:
        entries = self._shown()
        is_first = np.ones(len(entries), np.bool_)
        is_first[1:] = (np.diff(entries["price"]) != 0) | (np.diff(entries["side"]) != 0)
        firsts = np.flatnonzero(is_first)
        levels = _columns(entries.take(firsts), LEVEL)
        for field in ("size", "orders"):
            levels[field] = np.add.reduceat(entries[field], firsts)
        return levels

    def queue_ahead(self, order_id: int) -> int:
        self._require_orders()
        self._refresh()
        entries = self._entries
        if not len(found := np.flatnonzero(entries["order_id"] == order_id)):
            raise KeyError(f"{self._name} has no resting order {order_id}")
        own = entries[found[0]]
        queue = book_entries.select(entries, (entries["price"] == own["price"]) & (entries["side"] == own["side"]))
        book_entries.sort(queue)
        return int(queue["size"][: np.argmax(queue["order_id"] == order_id)].sum())

    def _require_orders(self) -> None:
        if self._snapshotter.holds != "orders":
            raise Error(f"{self._name} has no orders, since its feed sends only levels or quotes: use levels()")

    def _shown(self) -> np.ndarray:
        """In order, and without the orders of no size."""
        self._refresh()
        if not self._is_sorted:
            book_entries.sort(self._entries)
            self._is_sorted = True
        return book_entries.select(self._entries, self._entries["size"] > 0)

    def _refresh(self) -> None:
        mapping = self._snapshotter.mapping
        state = mapping.states(np.array([self._instrument]))[0] if mapping.alive else State.STALE
        position, self._position, reason = self._position, None, Reason.NONE
        if state == State.LIVE and not (position is not None and self._catch_up(position) and mapping.alive):
            state, reason = self._fetch()
        # The writer marks such a book only at the end of its batch.
        if state == State.LIVE and self._entries["size"][self._entries["price"] == NO_PRICE].any():
            state = State.STALE
        if state != State.LIVE:
            self._position = None
            reason = reason or reasons.of_book(mapping, self._instrument, state).reason
            raise NotLive(f"{self._name} is {State(state).name.lower()} ({reason.name.lower()})")

    def _fetch(self) -> tuple[State, Reason]:
        if (snapshot := self._snapshotter.take(self._choose)) is None:
            return State.STALE, Reason.NONE
        self._entries, self._position, self._is_sorted = snapshot.entries, snapshot.position, False
        state = State(snapshot.images["state"][0])
        return state, Reason.NONE if state == State.LIVE else reasons.known(snapshot.reasons[0])

    def _catch_up(self, position: int) -> bool:
        """False if the book's state has changed, or if it is quicker to start afresh."""
        try:
            events, positions, end = self._snapshotter.events_since(position, self._wanted)
        except Overrun:
            return False
        own = np.flatnonzero(events["instrument"] == self._instrument)
        if len(own):
            events = events.take(own)
            if len(own) > max(self._snapshotter.rows_scanned // ROWS_PER_EVENT, 16) or Kind.STATE in events["kind"]:
                return False
            self._entries, self._is_sorted = self._snapshotter.apply(self._entries, events, positions[own]), False
        self._position = end
        return True

    def _choose(self, count: int) -> np.ndarray:
        self._wanted = np.zeros(count, np.bool_)
        self._wanted[self._instrument] = True
        return self._wanted


def _columns(entries: np.ndarray, dtype: np.dtype) -> np.ndarray:
    result = np.zeros(len(entries), dtype)
    for field in dtype.names or ():
        result[field] = entries[field]
    return result
