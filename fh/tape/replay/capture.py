"""One feed of a capture, as something to replay."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from fh.book.publisher import Publisher
from fh.citrius.multicast.engine import Engine
from fh.citrius.settings import CitriusFeed
from fh.errors import Error
from fh.tape.capture.datagrams import Batch, destination_text, read_batches
from fh.tape.replay.capture_track import CaptureTrack
from fh.tape.replay.guessing import ANY_LINES, LineFinder, guess_settings
from ringbuf.layout import Layout


class NotCaptured(Error):
    """The capture has nothing for this feed."""


class CaptureSource:
    """With no lines in its settings, it finds them in the capture."""

    opens_at = None  # its books start empty
    books_at_start = 0

    def __init__(self, paths: Sequence[Path], feed: str, settings: CitriusFeed | None, depth: int | None) -> None:
        self.feed = feed
        self.progress = 0.0
        name, channels = ", ".join(map(str, paths)), settings.lines if settings else ()
        self._finder = None if channels else LineFinder(name)
        self._lines = (
            self._finder.lines
            if self._finder
            else {
                int(IPv4Address(address.host)) << 16 | address.port: 2 * number + side
                for number, channel in enumerate(channels)
                for side, address in enumerate((channel.a, channel.b))
                if address is not None
            }
        )
        self._addresses: np.ndarray | None = None
        batches = self._own(read_batches(paths, partial(setattr, self, "progress")))
        if (first := next(batches, None)) is None:
            where = f" to {', '.join(map(destination_text, self._lines))}" if channels else ""
            raise NotCaptured(f"{name} holds no Citrius datagrams{where}")
        seen = deque([first])
        settings = settings or guess_settings(itertools.chain([first], _keeping(batches, seen)))
        self._batches = itertools.chain((seen.popleft() for _ in range(len(seen))), batches)
        changes: dict[str, Any] = {"lines": channels or ANY_LINES, "book_server": None, "channels": ()}
        self._settings = msgspec.structs.replace(settings, depth=depth or settings.depth, **changes)

    def layout(self) -> Layout:
        return self._settings.layout()

    def track(self, publisher: Publisher) -> CaptureTrack:
        engine = Engine(self._settings, publisher)
        engine.set_channels(self._settings.lines)
        engine.allow_silence()
        self._addresses = publisher.segment.region("lines")["address"]
        self._name_lines()
        batches, self._batches = self._batches, itertools.chain()  # so that closing the track closes the files
        return CaptureTrack(engine, batches)

    def _own(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """This feed's datagrams, each with its line in place of its destination."""
        for batch in batches:
            if self._finder:
                self._finder.look_at(batch)
                self._name_lines()
            lines = np.full(len(batch.rows), -1)
            for destination, line in self._lines.items():
                lines[batch.rows["destination"] == destination] = line
            if len(own := np.flatnonzero(lines >= 0)):
                rows = batch.rows.take(own)
                rows["destination"] = lines[own]
                yield Batch(batch.data, rows)

    def _name_lines(self) -> None:
        if self._addresses is not None:
            for destination, line in self._lines.items():
                self._addresses[line] = destination_text(destination)


def _keeping(batches: Iterator[Batch], seen: deque[Batch]) -> Iterator[Batch]:
    for batch in batches:
        seen.append(batch)
        yield batch
