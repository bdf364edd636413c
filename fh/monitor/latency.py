"""Measures a feed's latency from the times on its events, live or in a replay."""

import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from fh.enums import GapOrigin, Kind
from fh.errors import Overrun
from fh.monitor.hops import SideHops, fresh_rows, stage_times
from fh.monitor.profile import Profile
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.records import NO_INSTRUMENT
from fh.tape.replay.market import Replay

ROWS = 1 << 16
DIGEST_SECONDS = 0.5
EVENTS_AT_ONCE = 4096  # of a replay: fewer than the ring of the lines' lags holds


class Latencies:
    def __init__(self, feed: Feed, profile: Profile | None = None, *, is_captured: bool = False) -> None:
        """A capture was never published, and a replay's records keep their times, so neither has every stage."""
        self.profile = profile or Profile()
        self.lost = 0
        self._feed = feed
        self._naming = feed._naming()  # of the instrument numbers in the batch
        is_replayed = "replayed" in feed._current().segment.layout.facts
        self._absent = ("publish", "reader") if is_captured else ("reader",) if is_replayed else ()
        self._events = feed.events()
        self._side_hops = SideHops(feed)
        self._batch = np.empty(ROWS, self._events.dtype)
        self._seen_at = np.empty(ROWS, np.int64)
        self._count = 0

    def poll(self) -> None:
        self._read(time.time_ns)

    def drain(self) -> None:
        """Take all that a replay has played."""
        while self._read(lambda: 0):
            pass
        self._add_side_hops()

    def digest(self) -> None:
        self._add_events()
        self._add_side_hops()

    def resume(self) -> None:
        """After a digest. What came meanwhile has waited for us, so its last hop is not measured."""
        if self._events.backlog:
            self._read(lambda: 0)

    def report(self) -> dict[str, Any]:
        self.digest()
        counters = feed_report(self._feed)
        lines = [line for channel in counters["channels"] for line in channel["lines"].values()]
        by_nic = [line["hardware_stamps"] > line["datagrams"] / 2 for line in lines if line["datagrams"]]
        clock = "kernel" if not any(by_nic) else "hardware" if all(by_nic) else "mixed"
        return {
            "clock": "unknown" if self._absent else clock,
            "lost": self.lost,
            "undescribed": counters["unknown_books"] if self._absent else 0,
            **self.profile.report(),
        }

    def _read(self, clock: Callable[[], int]) -> bool:
        """Returns whether there may be more. It does little else, so as to add little to the reader's own hop."""
        if self._count == ROWS:
            self.digest()
            self.resume()
            return True
        try:
            events = self._events.poll(self._batch[self._count :])
        except Overrun as overrun:
            self.lost += overrun.lost
            return True
        if count := len(events):
            now = clock()
            if (naming := self._feed._naming()) is not self._naming:
                self._add_events()
                self._naming, self._batch[:count] = naming, events
            self._seen_at[self._count : self._count + count] = now
            self._count += count
        return count > 0

    def _add_events(self) -> None:
        events, self._count = self._batch[: self._count], 0
        is_hole = (events["kind"] == Kind.GAP) & (events["code"] == GapOrigin.RECORDER)
        self.lost += int(events["size"][is_hole].sum())
        rows = fresh_rows(events)
        times = stage_times(events, rows) | {"reader": self._seen_at[rows]}

        def symbol(row: int) -> str | None:
            instrument = int(events["instrument"][rows[row]])
            return None if instrument == NO_INSTRUMENT else self._naming.symbol(instrument)

        self.profile.add({stage: column for stage, column in times.items() if stage not in self._absent}, symbol)

    def _add_side_hops(self) -> None:
        for hop, nanoseconds in self._side_hops.read():
            self.profile.hops[hop].add(nanoseconds)


def listen(
    meters: Collection[Latencies], seconds: float, is_stopped: Callable[[], bool], tick: Callable[[], None]
) -> None:
    began, digested_at = time.monotonic(), 0.0
    while (now := time.monotonic()) - began < seconds and not is_stopped():
        if now - digested_at > DIGEST_SECONDS:
            digested_at = now
            tick()
            for meter in meters:
                meter.digest()
            for meter in meters:
                meter.resume()
        for meter in meters:
            meter.poll()


def play(replay: Replay, meters: Collection[Latencies], tick: Callable[[], None]) -> None:
    is_playing = True
    while is_playing:
        is_playing = replay._play(EVENTS_AT_ONCE)
        tick()
        for meter in meters:
            meter.drain()
