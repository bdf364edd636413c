"""A replay in the reader's own process. It moves on only when the reader asks for more, so nothing is lost."""

import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from fh.errors import ReplayEnded
from fh.reader.book import Book
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.tape.replay.sources import Source
from ringbuf.segment import Segment


class ReplayFeed(Feed):
    def __init__(self, source: Source) -> None:
        publisher = source.publisher(Segment.private(source.layout(lossless=True)))
        super().__init__(source.feed, publisher.segment)
        self._steps = source.run(publisher)
        self._cursors: weakref.WeakSet[_PacedCursor] = weakref.WeakSet()
        self._next_ts = next(self._steps, None)
        self.now = self._next_ts or 0
        self.timed_out = False

    def deadline(self, timeout: int) -> int:
        """A second timeout of 0, with no record between, reaches to the next step, so that a loop of them gets on."""
        return max(self.now + timeout, self._next_ts or 0) if self.timed_out and not timeout else self.now + timeout

    def advance(self, deadline: int) -> bool:
        """Play one step, unless it lies past the deadline: then the clock moves to that."""
        self.timed_out = self._next_ts is not None and self._next_ts > deadline
        if self.timed_out:
            self.now = deadline
        else:
            self.step()
        return not self.timed_out

    def step(self) -> int:
        """Publish one datagram's worth, and return its time."""
        ts, self._next_ts = self._next_ts, next(self._steps, None)
        if ts is None or self._next_ts is None:
            raise ReplayEnded("the replay has ended")
        self.now = ts
        for cursor in self._cursors:
            cursor.collect()
        return ts

    def book(self, symbol: str | bytes, timeout: float | None = None) -> Book:
        """With a `timeout` of any length, plays on until the symbol appears."""
        with suppress(ReplayEnded):
            while timeout is not None and symbol not in self:
                self.step()
        return super().book(symbol)

    def events(self, start: Literal["now", "oldest"] = "now") -> Any:
        return _PacedCursor(self, super().events(start))

    def updates(self, start: Literal["now", "oldest"] = "now") -> Any:
        return _PacedCursor(self, super().updates(start))


class _PacedCursor:
    """Reads like a Cursor. What it has not yet been asked for waits in memory."""

    def __init__(self, feed: ReplayFeed, cursor: Cursor) -> None:
        self.dtype = cursor.dtype
        self._feed = feed
        self._cursor = cursor
        self._waiting: deque[np.ndarray] = deque()
        feed._cursors.add(self)
        self.collect()

    @property
    def backlog(self) -> int:
        return sum(map(len, self._waiting))

    def collect(self) -> None:
        while len(batch := self._cursor.poll()):
            self._waiting.append(batch)

    def poll(self, out: np.ndarray | None = None) -> np.ndarray:
        while not self._waiting:
            self._feed.step()
        batch = self._waiting.popleft()
        if out is None:
            return batch
        if len(batch) > len(out):
            self._waiting.appendleft(batch[len(out) :])
        out = out[: len(batch)]
        out[:] = batch[: len(out)]
        return out

    def wait(self, timeout: float | None = None, out: np.ndarray | None = None) -> np.ndarray:
        return self.poll(out)


class Replay(Market):
    """A market of one feed. As a context manager, it ends its block quietly when the data runs out."""

    def __init__(self, source: Source) -> None:
        self._feed = self._player = ReplayFeed(source)
        super().__init__("replay", {source.feed: self._feed})

    @property
    def now(self) -> int:
        return self._feed.now

    def steps(self) -> Iterator[int]:
        """Plays to the end, giving the time after each step: for a strategy that reads books and no cursor."""
        with suppress(ReplayEnded):
            while True:
                yield self._feed.step()

    def __exit__(self, *details: object) -> bool:
        self.close()
        return details[0] is ReplayEnded
