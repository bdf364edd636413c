"""The orders that rest as a part begins.

A million take a second or so to copy, sort and write. A thread does that, while the recorder goes on reading:

1. The thread takes a snapshot.
2. The recorder then ends its part, a little further on in the event ring, and hands over the events in between.
3. The thread applies those, and writes the books out as events.
"""

import logging
from collections.abc import Iterator

import numpy as np

from fh.enums import Kind
from fh.errors import Error, Overrun
from fh.reader.mapping import Mapping
from fh.reader.restate import as_events
from fh.reader.snapshot import Snapshot, Snapshotter
from fh.records import NO_INSTRUMENT
from fh.tape.recording.background import Background

log = logging.getLogger(__name__)

FEW_ORDERS = 50_000  # a feed with room for no more than these needs no thread


class Opening:
    def __init__(self, mapping: Mapping, feed: str, background: Background) -> None:
        self._mapping = mapping
        self._feed = feed
        self._snapshotter = Snapshotter(mapping, feed)
        self.snapshot = background.run(self._take)

    def events_at(self, position: int, images: np.ndarray, statuses: np.ndarray) -> Iterator[np.ndarray] | None:
        """The books of these rows at a later place in the ring, or None if unknown. The work is done on iterating."""
        snapshot = self.snapshot.result()
        if snapshot is None or position < snapshot.position or not self._mapping.alive:
            return None
        try:
            since, _, _ = self._snapshotter.events_since(snapshot.position, np.ones(len(snapshot.images), bool))
        except Overrun:
            return None
        events = np.concatenate([snapshot.newer, since[: position - snapshot.position]])
        positions = np.arange(position - len(events), position)
        is_named = events["instrument"] != NO_INSTRUMENT
        if len(snapshot.images) > len(images) or (events["instrument"][is_named] >= len(images)).any():
            return None  # books are being listed faster than their rows can be copied
        images = images.copy()
        images["state"] = statuses["state"]
        return self._restate(snapshot, images, events[is_named], positions[is_named])

    def _take(self) -> Snapshot | None:
        try:
            return self._snapshotter.take(lambda count: np.ones(count, bool))
        except Error as error:
            log.warning("%s: the resting orders cannot be recorded: %s", self._feed, error)
            return None

    def _restate(
        self, snapshot: Snapshot, images: np.ndarray, events: np.ndarray, positions: np.ndarray
    ) -> Iterator[np.ndarray]:
        reasons, known = np.zeros(len(images), np.uint8), len(snapshot.images)
        images["state"][:known], reasons[:known] = snapshot.images["state"], snapshot.reasons
        states = events[events["kind"] == Kind.STATE]
        images["state"][states["instrument"]], reasons[states["instrument"]] = states["code"], states["properties"]
        entries = self._snapshotter.apply(snapshot.entries, events, positions)
        now = int(images["ts_publish"].max(initial=0))
        yield from as_events(Snapshot(0, images, reasons, entries, events[:0]), self._mapping.segment.layout.facts, now)
