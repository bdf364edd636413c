"""One feed of a recording, as something to replay: which parts to play, and what to do between them."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from fh import records
from fh.book.publisher import Publisher
from fh.config.sources import SOURCES, settings_of
from fh.enums import Reason
from fh.errors import Error
from fh.layout import feed_layout
from fh.reader import restate
from fh.reader.entries import tops_of
from fh.reader.snapshot import Snapshot
from fh.records import EVENT, NO_INSTRUMENT
from fh.tape.recording.columns import STATUS_PREFIX, hole, to_records
from fh.tape.recording.files import Part
from fh.tape.recording.names import time_of
from fh.tape.recording.tape import BATCH
from fh.tape.replay.accounts import RecordedAccounts
from fh.tape.replay.read_ahead import AHEAD, read_ahead
from fh.tape.replay.recording_track import Cue, RecordingTrack
from fh.units import END_OF_TIME, to_nanoseconds
from ringbuf.layout import Layout

RING = 1 << 16
OVERLAP_NS = 5 * 10**9  # the most by which the cuts can differ; beyond that, the clock has stepped


class RecordingSource:
    def __init__(self, parts: list[Part], depth: int | None, span: range, needed_until: int) -> None:
        """`needed_until` is a time that the replay is known to reach, whatever this feed has."""
        self.feed = parts[0].facts.feed
        self._parts = _within(parts, span)
        self._later = next(iter(parts[parts.index(self._parts[-1]) + 1 :]), None)
        self._needed_until = needed_until
        self._carried: dict[str, list[np.ndarray]] = {"events": [], "updates": []}
        self.books_at_start = sum(map(len, self._parts[0].batches("start")))
        self.opens_at = _named_time(self._parts[0])
        self._depth = depth or min(part.facts.depth for part in self._parts)
        if any(part.facts.depth < self._depth for part in self._parts):
            raise Error(f"{parts[0].stem.parent} was recorded with fewer than {self._depth} levels")
        self._image = records.image_dtype(self._depth)
        self._names: dict[int, tuple[bytes, int]] = {}
        self._is_named = np.zeros(0, np.bool_)
        # Parts of the first release may follow later ones, and must not cost those their orders.
        newest = next((part.facts for part in reversed(self._parts) if part.facts.holds), self._parts[-1].facts)
        self._facts: dict[str, Any] = {"source": newest.source}
        if newest.source in SOURCES:
            self._facts["trade_side"] = settings_of(newest.source).trade_side
        if newest.holds:
            self._facts |= {key: getattr(newest, key) for key in ("holds", "priority", "trade_side")}
            self._facts |= {key: self._most(key) for key in ("max_orders", "max_levels")}
        if newest.holds == "orders":
            self._facts["max_levels"] = 0  # the images are recorded, so no levels need be kept

    @property
    def progress(self) -> float:
        return sum(part.progress for part in self._parts) / len(self._parts)

    def layout(self) -> Layout:
        instruments = self._most("max_instruments")
        layout = feed_layout(depth=self._depth, instruments=instruments, events=4 * RING, updates=RING, **self._facts)
        if layout.size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
            raise Error(
                f"{self._parts[0].stem.parent} needs {layout.size >> 20:,} MiB to replay, which this host lacks"
            )
        return layout

    def accounts(self) -> RecordedAccounts:
        last, later = self._parts[-1], self._later
        is_needed_later = later.facts.follows != last.stem.name if later else 0 < last.ended_at() < self._needed_until
        return RecordedAccounts(self._parts, _accounts_open_at, is_needed_later)

    def track(self, publisher: Publisher) -> RecordingTrack:
        return RecordingTrack(publisher, self._script)

    def _most(self, capacity: str) -> int:
        return max(getattr(part.facts, capacity) for part in self._parts)

    def _script(self, track: RecordingTrack) -> Iterator[Cue]:
        yield _opens_at(self._parts[0]), partial(self._enter, track, self._parts[0], carries_on=False)
        for before, part in zip(self._parts, [*self._parts[1:], self._later], strict=True):
            is_joined = part is not None and before.leads_to(part)
            carries_on = part is not None and is_joined and part.facts.continues and not track.has_hole
            if not carries_on and any(self._carried.values()):
                yield track.played_ts, partial(track.load, *self._take_carried())
            break_off = partial(self._break_off, track, is_marked=before.is_cut("events"))
            if part is None:
                if 0 < before.ended_at() < self._needed_until:
                    yield max(track.played_ts, before.ended_at()), break_off
            elif not is_joined:
                yield track.played_ts, break_off
            if part is not None and part is not self._later:
                ts = track.played_ts if carries_on else _opens_at(part) or track.played_ts
                yield ts, partial(self._enter, track, part, carries_on=carries_on)

    def _take_carried(self) -> list[list[np.ndarray]]:
        carried, self._carried = self._carried, {"events": [], "updates": []}
        return list(carried.values())

    def _break_off(self, track: RecordingTrack, *, is_marked: bool) -> None:
        if not is_marked:
            track.show_events(hole(EVENT, track.played_ts, -1))
        track.lose_images()

    def _enter(self, track: RecordingTrack, part: Part, *, carries_on: bool) -> None:
        if not carries_on:
            self._names, self._is_named = {}, np.zeros(part.facts.max_instruments, np.bool_)
            track.renumber(self._names, part.facts.max_instruments)
            self._open(track, part)
        events, images = self._take_carried()
        track.load(
            itertools.chain(events, self._read(part, "events", track.played_ts)),
            itertools.chain(images, self._read(part, "updates", track.played_ts)),
        )

    def _open(self, track: RecordingTrack, part: Part) -> None:
        """Nothing from before is known to hold, so every book starts again from what the part says of it."""
        track.lose_images()
        track.lose_events()
        track.unlist_all()
        has_orders = part.facts.holds == self._facts.get("holds")
        for batch in part.batches("start"):
            images, statuses = self._records(part, batch, "start"), to_records(batch, records.STATUS, STATUS_PREFIX)
            if (images["instrument"] == NO_INSTRUMENT).any():
                raise Error(f"{part.path('start')} is damaged: a book has no instrument")
            track.show_start(images.copy(), statuses, batch["listed"].to_numpy() != 0)
            if has_orders and part.facts.holds == "top":
                reasons = np.full(len(images), Reason.UNKNOWN, np.uint8)
                snapshot = Snapshot(0, images, reasons, tops_of(images), np.empty(0, EVENT))
                for events in restate.as_events(snapshot, self._facts, track.played_ts):
                    track.show_events(events)
        for batch in part.batches("orders") if has_orders else ():
            events = self._records(part, batch, "orders")
            events["ts_publish"] = track.played_ts
            track.show_events(events)
        if part.is_cut("orders"):
            track.lose_events()
        track.finish_opening(has_orders and not part.is_cut("start"))

    def _read(self, part: Part, stream: str, ts: int) -> Iterator[np.ndarray]:
        others_begin = END_OF_TIME
        for later in self._parts[self._parts.index(part) + 1 :][:1]:
            if later.facts.follows == part.stem.name and later.facts.continues:
                others_begin = _first_time(later, "updates" if stream == "events" else "events") or END_OF_TIME
        # The track has finished with one batch when it asks for the next.
        rooms = itertools.cycle([np.zeros(BATCH, part.dtype(stream)) for _ in range(AHEAD + 1)])
        decoded = ((batch, self._decode(part, batch, stream, next(rooms))) for batch in part.batches(stream))
        for batch, found in read_ahead(decoded):
            self._learn_names(part, batch, stream)
            ts = int(found["ts_publish"][-1])
            # The two files are cut at slightly different moments, so one's end belongs among the next part's records.
            kept = 0 if self._carried[stream] else len(found)
            if kept and others_begin <= ts < others_begin + OVERLAP_NS:
                kept = int(np.argmax(found["ts_publish"] >= others_begin))
            if kept < len(found):
                self._carried[stream].append(found[kept:].copy())
            if kept:
                yield found[:kept]
        if part.is_cut(stream):
            yield from self._carried[stream]
            self._carried[stream] = []
            yield hole(EVENT if stream == "events" else self._image, ts, -1)

    def _records(self, part: Part, batch: Any, stream: str) -> np.ndarray:
        found = self._decode(part, batch, stream, None)
        self._learn_names(part, batch, stream)
        return found

    def _learn_names(self, part: Part, batch: Any, stream: str) -> None:
        with _naming_damage(part, stream):
            numbers = batch["instrument"].to_numpy()
            named = np.flatnonzero(numbers != NO_INSTRUMENT)
            unknown = named[~self._is_named[numbers[named]]]
            for row in unknown[np.unique(numbers[unknown], return_index=True)[1]].tolist():
                symbol, decimals = batch["symbol"][row].as_py(), batch["size_decimals"][row].as_py()
                self._names[int(numbers[row])] = symbol.encode(), decimals
            self._is_named[numbers[unknown]] = True

    def _decode(self, part: Part, batch: Any, stream: str, room: np.ndarray | None) -> np.ndarray:
        """At this replay's depth."""
        with _naming_damage(part, stream):
            found = to_records(batch, part.dtype(stream), room=room)
        if found.dtype in (EVENT, self._image):
            return found
        shallow = np.zeros(len(found), self._image)
        for name in shallow.dtype.names or ():
            shallow[name] = found[name][:, : self._depth] if found[name].ndim == 2 else found[name]
        return shallow


@contextmanager
def _naming_damage(part: Part, stream: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, ValueError, AttributeError) as error:
        raise Error(f"cannot replay {part.path(stream)}: {error}") from None


def _within(parts: list[Part], span: range) -> list[Part]:
    """From the last part that begins by the start, since each stands alone, to the last that begins before the end."""
    if span.stop < END_OF_TIME:
        parts = parts[:1] + list(itertools.takewhile(lambda part: _begins_at(part) < span.stop, parts[1:]))
    for first in reversed(range(len(parts) if span.start else 0)):
        if 0 < _begins_at(parts[first]) <= span.start:
            return parts[first:]
    return parts


def _begins_at(part: Part) -> int:
    """The time of its first record, or 0 if it has none."""
    return min(filter(None, (_first_time(part, stream) for stream in ("events", "updates"))), default=0)


def _first_time(part: Part, stream: str) -> int:
    batch = next(part.batches(stream), None)
    return 0 if batch is None else batch["ts_publish"][0].as_py()


def _opens_at(part: Part) -> int:
    """When its opening books were taken: by its name, as far as the times of its records bear that out."""
    last_change = max((int(batch["ts_publish"].to_numpy().max()) for batch in part.batches("start")), default=0)
    return max(last_change, min(_named_time(part), _begins_at(part)))


def _accounts_open_at(part: Part) -> int:
    """They may change while the books do not, so a part with no records goes by its name."""
    return _opens_at(part) if _begins_at(part) else _named_time(part)


def _named_time(part: Part) -> int:
    return to_nanoseconds(time_of(part.stem.name) or 0)
