"""What can be replayed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from fh.book.publisher import Publisher
from fh.citrius.settings import CitriusFeed
from fh.config import loader
from fh.config.settings import MAX_DEPTH
from fh.errors import Error
from fh.tape.replay.capture import CaptureReplay
from ringbuf.layout import Layout
from ringbuf.segment import Segment

DEFAULT_FEED = "replay"


class Source(Protocol):
    feed: str

    @property
    def progress(self) -> float:
        """From 0 to 1."""

    def layout(self, *, lossless: bool) -> Layout:
        """If `lossless`, the rings can hold all that any one step publishes."""

    def publisher(self, segment: Segment) -> Publisher: ...

    def run(self, publisher: Publisher) -> Iterator[int]:
        """Yields the source's time before each step, and once more at the end."""


def open_source(path: Path, config: Path | None, feed: str | None, depth: int | None) -> Source:
    if depth is not None and not 1 <= depth <= MAX_DEPTH:
        raise ValueError(f"depth must be from 1 to {MAX_DEPTH}, not {depth}")
    if path.is_dir() or path.suffix == ".arrows":
        from fh.tape.replay.recording import RecordingReplay  # needs pyarrow

        if config is not None:
            raise Error("a recording holds finished books, so a config has no say in its replay")
        return RecordingReplay(path, feed, depth)
    if config is None:
        return CaptureReplay(path, feed or DEFAULT_FEED, None, depth)
    return CaptureReplay(path, *loader.load(config, check_secrets=False).pick(CitriusFeed, feed), depth)
