"""Records one feed, as an ordinary reader."""

import copy
import os
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import msgspec
import numpy as np

from fh.book.status import apply_to_statuses
from fh.errors import Error
from fh.reader.feed import Feed
from fh.reader.follower import Follower
from fh.records import EVENT, STATUS
from fh.tape.recording.accounts import AccountTape
from fh.tape.recording.background import Background
from fh.tape.recording.columns import STATUS_PREFIX, to_columns
from fh.tape.recording.files import VERSION, Facts, claim
from fh.tape.recording.names import ACCOUNTS, END, name_after, own_stems, part_path
from fh.tape.recording.opening import FEW_ORDERS, Opening
from fh.tape.recording.streams import StreamWriter, pa
from fh.tape.recording.tape import BATCH, Names, Tape
from fh.tape.recording.upkeep import Policy, Upkeep
from ringbuf.ring import MAX_SLACK

FLUSH_SECONDS = 0.25
RESTART_PAUSE = 1.0  # between parts that are begun because of an overrun, and between tries for missing orders
ATTEMPTS = 5  # at a start file, while instruments are being added
COMMIT_SECONDS = 0.5  # for the writer to finish its batch
SEGMENT_FACTS = ("source", "depth", "holds", "priority", "trade_side", "max_orders", "max_levels")


class Recorder:
    def __init__(
        self,
        feed: Feed,
        folder: Path,
        part_seconds: float,
        part_bytes: int,
        policy: Policy | None = None,
        *,
        from_start: bool = False,
        accounts: Follower | None = None,
    ) -> None:
        """A feed that has just been added is recorded `from_start`."""
        self._feed = feed
        self._folder = folder / feed.name
        self._lock = claim(self._folder)
        self._part_seconds = part_seconds
        self._part_bytes = part_bytes
        self._flushed_at = 0.0
        self.as_of = time.monotonic()  # the moment up to which all has been written
        self._earlier = self._earlier_laps = 0
        self._retry_at = 0.0
        self._stem = ""  # of the open part
        self._opening: Opening | None = None  # of the next, while its snapshot is being taken
        self._latest_name = max((stem.name for stem in own_stems(self._folder)), default="")
        self._upkeep = Upkeep(self._folder, feed.name, policy or Policy())
        self._accounts = accounts and AccountTape(accounts)
        self._follow(from_start=from_start)

    @property
    def recorded(self) -> int:
        return self._earlier + self._events.recorded

    @property
    def laps(self) -> int:
        return self._earlier_laps + self._events.laps + self._updates.laps

    def step(self) -> bool:
        """Returns whether there is more to read at once."""
        pulled = max(len(tape.pull()) for tape in (self._events, self._updates))
        if self._accounts:
            self._accounts.pull()
        now = time.monotonic()
        if now - self._flushed_at >= FLUSH_SECONDS:
            self._flushed_at = now
            for tape in (self._events, self._updates):
                tape.flush()
            if self._accounts:
                self._accounts.flush()
            self.as_of = max(self.as_of, now - max(self._events.lag(), self._updates.lag()))
        self._background.check()
        self._upkeep.step(now)
        if not pulled and self._feed._current() is not self._mapping:
            self._end_part()
            self._earlier, self._earlier_laps = self.recorded, self.laps
            self._follow(from_start=True)
        elif self._opening or self._is_part_due(now) or self._may_find_orders(now):
            self._rotate(now)
        return pulled > BATCH // 8

    def close(self) -> None:
        try:
            with closing(self._upkeep):
                self._end_part()
                self._mark_end()
        finally:
            os.close(self._lock)

    def _end_part(self) -> None:
        for tape in (self._events, self._updates):
            list(tape.catch_up())
            tape.close()
        if self._accounts:
            self._accounts.close()
        self._background.finish()

    def _mark_end(self) -> None:
        """So that a replay can tell a feed that is no longer recorded from one that is quiet."""
        facts = msgspec.json.encode(msgspec.structs.replace(self._facts, ended_at=time.time_ns()))
        with suppress(Error):  # on a full disk, which has been reported already
            StreamWriter(part_path(self._folder / self._stem, END), facts, {"lost": pa.array([], pa.int64())}).close()

    def _is_part_due(self, now: float) -> bool:
        age = now - self._began_at
        has_hole = self._events.holes or self._updates.holes
        size = sum(tape.file.size for tape in (self._events, self._updates) if tape.file)
        return age >= self._part_seconds or size >= self._part_bytes or bool(has_hole and age >= RESTART_PAUSE)

    def _may_find_orders(self, now: float) -> bool:
        return self._lacks_orders and now >= self._retry_at and self._mapping.alive

    def _rotate(self, now: float) -> None:
        """Begin a new part, as soon as there is a snapshot for it."""
        if self._facts.has_orders and self._opening is None:
            self._opening = Opening(self._mapping, self._feed.name, self._background)
        if self._opening and self._stem and not self._opening.snapshot.done():
            return
        opening, self._opening = self._opening, None
        if opening:
            opening.snapshot.result()  # only the first part waits for it
        images, statuses = self._rows_now()
        orders = opening.events_at(self._events.cursor._ring.position, images, statuses) if opening else iter(())
        if self._mapping.alive:
            self._retry_at = now + RESTART_PAUSE
        if orders is not None or not self._stem or self._is_part_due(now):
            self._begin_part(images, statuses, orders)

    def _follow(self, *, from_start: bool) -> None:
        """The cursors stay with this segment: in another, the instrument numbers mean other things."""
        self._mapping = self._feed._current()
        self._fixed = Feed(self._feed.name, self._mapping.segment, follows=False)
        self._names = Names(self._fixed)
        self._events, self._updates = (
            Tape(cursor, self._names) for cursor in (self._fixed.events(), self._fixed.updates())
        )
        layout = self._mapping.segment.layout
        self._facts = Facts(
            version=VERSION,
            feed=self._feed.name,
            max_instruments=layout.regions["books"].count,
            follows="",
            continues=False,
            **{name: layout.facts[name] for name in SEGMENT_FACTS if layout.facts.get(name) is not None},
        )
        self._background = Background(
            is_inline=not self._facts.has_orders or layout.regions["resting"].count <= FEW_ORDERS
        )
        self._opening = None
        self._lacks_orders = False
        self._stem = ""
        if from_start:
            for tape in (self._events, self._updates):
                tape.cursor._ring.rewind(0)
            self._begin_part(np.empty(0, self._updates.cursor.dtype), np.empty(0, STATUS), iter(()))
        else:
            self._rotate(time.monotonic())

    def _rows_now(self) -> tuple[np.ndarray, np.ndarray]:
        """Every image and status row, brought to where the cursors then stand."""
        for _ in range(ATTEMPTS):
            for tape in (self._events, self._updates):
                list(tape.catch_up())
            holes = self._events.holes + self._updates.holes
            statuses = self._mapping.rows(self._mapping.statuses)
            images = self._mapping.rows(self._mapping.images)[: len(statuses)]
            self._advance(statuses)
            for batch in self._updates.catch_up():
                known = batch[batch["instrument"] < len(images)]
                images[known["instrument"]] = known
            if self._mapping.count == len(images) and holes == self._events.holes + self._updates.holes:
                break
        return images, statuses

    def _advance(self, statuses: np.ndarray) -> None:
        """Each row was copied at its own moment, perhaps with events that the ring has yet to show."""
        ring = self._events.cursor._ring
        first, deadline = ring.position, time.monotonic() + COMMIT_SECONDS
        included = (statuses["position"] - np.uint32(first % 2**32)).astype(np.int64)
        included[included > self._events.cursor.backlog + 2 * MAX_SLACK] = 0  # those are behind
        while True:
            for batch in self._events.catch_up():
                places = ring.position - first - len(batch) + np.arange(len(batch))
                known = batch["instrument"] < len(statuses)
                apply_to_statuses(batch[known][places[known] >= included[batch["instrument"][known]]], statuses)
            if ring.position - first >= included.max(initial=0) or time.monotonic() > deadline:
                return

    def _begin_part(self, images: np.ndarray, statuses: np.ndarray, orders: Iterator[np.ndarray] | None) -> None:
        is_whole = not (self._events.holes or self._updates.holes)
        facts = msgspec.json.encode(
            msgspec.structs.replace(self._facts, follows=self._stem, continues=bool(self._stem) and is_whole)
        )
        for tape in (self._events, self._updates):
            tape.close()
        self._stem = self._latest_name = name_after(self._latest_name)
        stem = self._folder / self._stem
        listed = {"listed": pa.array(self._fixed.instruments()["listed"][: len(images)].copy())}
        start = self._names.columns(images) | listed | to_columns(images) | to_columns(statuses, STATUS_PREFIX)
        StreamWriter(part_path(stem, "start"), facts, start).close()
        if self._facts.has_orders:
            file = StreamWriter(part_path(stem, "orders"), facts, self._names.with_records(np.empty(0, EVENT)))
            names = copy.copy(self._names)  # the thread's own
            self._background.run(lambda: _write_orders(file, names, orders or iter(())))
        self._lacks_orders = orders is None
        self._events.begin(part_path(stem, "events"), facts)
        self._updates.begin(part_path(stem, "updates"), facts)
        if self._accounts:
            self._accounts.begin(part_path(stem, ACCOUNTS), facts)
        self._upkeep.begin(stem)
        self._began_at = time.monotonic()


def _write_orders(file: StreamWriter, names: Names, orders: Iterator[np.ndarray]) -> None:
    for events in orders:
        for first in range(0, len(events), BATCH):
            file.write(names.with_records(events[first : first + BATCH]))
    file.close()
