"""Plays a recording's parts through a publisher, events and images in the order that they were published."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fh import records
from fh.book.publisher import Publisher
from fh.config.sources import SOURCES, settings_of
from fh.enums import Reason
from fh.errors import Error
from fh.layout import feed_layout
from fh.records import NO_INSTRUMENT
from fh.tape.recording.files import STATUS_PREFIX, Part, find_parts, hole, to_records
from fh.tape.replay.player import Player
from ringbuf.layout import Layout
from ringbuf.segment import Segment

STEP = 4096  # the most records of each ring that one step publishes
END_OF_TIME = 2**63 - 1


class RecordingReplay:
    def __init__(self, path: Path, feed: str | None, depth: int | None) -> None:
        self._parts = find_parts(path, feed)
        self._facts = self._parts[0].facts
        self.feed = self._facts.feed
        self._depth = depth or min(part.facts.depth for part in self._parts)
        if any(part.facts.depth < self._depth for part in self._parts):
            raise Error(f"{path} was recorded with fewer than {self._depth} levels")
        self._instruments = max(part.facts.max_instruments for part in self._parts)

    @property
    def progress(self) -> float:
        return sum(part.progress for part in self._parts) / len(self._parts)

    def layout(self, *, lossless: bool) -> Layout:
        room = max(2 * (self._instruments + STEP) * lossless, 1 << 16)
        source = self._facts.source
        facts = {"trade_side": settings_of(source).trade_side} if source in SOURCES else {}
        return feed_layout(
            source=source, depth=self._depth, instruments=self._instruments, events=4 * room, updates=room, **facts
        )

    def publisher(self, segment: Segment) -> Publisher:
        return Publisher(segment, wall_clock=False)

    def run(self, publisher: Publisher) -> Iterator[int]:
        """Yields the recording's time before each step, and once more at the end."""
        self._publisher, self._player = publisher, Player(publisher)
        ts = 0
        for before, part in zip([None, *self._parts], self._parts, strict=False):
            is_joined = before is not None and before.leads_to(part)
            if before is not None and not is_joined:
                self._player.play(hole(records.EVENT, ts, -1), np.empty(0, self._dtypes[1]))
            if not (is_joined and part.facts.continues):
                self._numbers = np.full(part.facts.max_instruments, NO_INSTRUMENT, np.uint32)
                self._player.forget()
                self._start(part)
            for ts, events, images in _merge(self._read(part, "events"), self._read(part, "updates"), self._dtypes):
                yield ts
                if len(images) == 1 and images["instrument"][0] == NO_INSTRUMENT:
                    self._player.play(events, images[:0])
                    publisher.set_all_stale(Reason.NOT_RECORDED)  # any book may have missed its last change
                else:
                    self._player.play(events, images)
        yield ts

    @property
    def _dtypes(self) -> tuple[np.dtype[Any], np.dtype[Any]]:
        return records.EVENT, records.image_dtype(self._depth)

    def _start(self, part: Part) -> None:
        for batch in part.batches("start"):
            images = self._records(part, batch, "start")
            statuses = to_records(batch, records.STATUS, STATUS_PREFIX)
            statuses["instrument"] = images["instrument"]
            if (images["instrument"] == NO_INSTRUMENT).any():
                raise Error(f"{part.path('start')} is damaged: a book has no instrument")
            for instrument in images["instrument"][batch["listed"].to_numpy() != 0].tolist():
                self._publisher.symbols.store_listed(instrument, True)
            self._player.set_statuses(statuses)
            self._player.play(np.empty(0, records.EVENT), images)

    def _read(self, part: Part, stream: str) -> Iterator[np.ndarray]:
        return (self._records(part, batch, stream) for batch in part.batches(stream))

    def _records(self, part: Part, batch: Any, stream: str) -> np.ndarray:
        """With this segment's instrument numbers and depth."""
        try:
            found = to_records(batch, part.dtype(stream))
            named = np.flatnonzero(found["instrument"] != NO_INSTRUMENT)
            theirs = found["instrument"][named]
            unknown = named[self._numbers[theirs] == NO_INSTRUMENT]
            for row in unknown[np.unique(found["instrument"][unknown], return_index=True)[1]].tolist():
                number = self._player.register(
                    batch["symbol"][row].as_py().encode(), batch["size_decimals"][row].as_py()
                )
                if number == NO_INSTRUMENT:
                    raise ValueError("it has more symbols than its feed had room for; replay its parts one by one")
                self._numbers[found["instrument"][row]] = number
        except (KeyError, IndexError, ValueError, AttributeError) as error:
            raise Error(f"cannot replay {part.path(stream)}: {error}") from None
        found["instrument"][named] = self._numbers[theirs]
        if stream == "events" or part.facts.depth == self._depth:
            return found
        shallow = np.zeros(len(found), self._dtypes[1])
        for name in shallow.dtype.names or ():
            shallow[name] = found[name][:, : self._depth] if found[name].ndim == 2 else found[name]
        return shallow


def _moments(batches: Iterator[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """Runs of records that were published together. A record of no instrument stands alone."""
    for batch in batches:
        times, alone = batch["ts_publish"], batch["instrument"] == NO_INSTRUMENT
        cuts = np.flatnonzero((times[1:] != times[:-1]) | alone[1:] | alone[:-1]) + 1
        starts = np.union1d(cuts, np.arange(0, len(batch), STEP)).tolist()
        for ts, start, end in zip(times[starts].tolist(), starts, [*starts[1:], len(batch)], strict=True):
            yield ts, batch[start:end]


def _merge(
    events: Iterator[np.ndarray], images: Iterator[np.ndarray], dtypes: tuple[np.dtype[Any], ...]
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    no_events, no_images = ((END_OF_TIME, np.empty(0, dtype)) for dtype in dtypes)
    events_moments, images_moments = _moments(events), _moments(images)
    event, image = next(events_moments, no_events), next(images_moments, no_images)
    while event is not no_events or image is not no_images:
        ts = min(event[0], image[0])
        yield ts, (event if event[0] == ts else no_events)[1], (image if image[0] == ts else no_images)[1]
        if event[0] == ts:
            event = next(events_moments, no_events)
        if image[0] == ts:
            image = next(images_moments, no_images)
