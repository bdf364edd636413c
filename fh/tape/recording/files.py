"""The files of a recording.

A feed's folder holds parts. A part is up to four Arrow IPC streams, `<time>.start.arrows`, `.orders.arrows`,
`.events.arrows` and `.updates.arrows`, and can be used alone. A stream needs no footer, so a file is readable up to
any cut.
"""

import fcntl
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from fh.config.settings import MAX_DEPTH, Count
from fh.errors import Error
from fh.records import EVENT, image_dtype
from fh.tape.recording.columns import hole_columns, usual_schema, without_nulls
from fh.tape.recording.names import END, files_of, find_stems, part_path, time_of
from fh.tape.recording.streams import UNREADABLE, StreamReader, pa
from fh.units import to_nanoseconds

log = logging.getLogger(__name__)

VERSION = 1

Whole = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class Facts(msgspec.Struct, frozen=True):
    """Kept as JSON in each file's schema, under the key `fh`."""

    version: int
    feed: str
    source: str
    depth: Annotated[int, msgspec.Meta(ge=1, le=MAX_DEPTH)]
    max_instruments: Count
    follows: str  # the part that ended where this one begins, if any
    continues: bool  # and that one has no hole
    # The rest are the segment's facts. The first release did not record them.
    holds: Literal["", "orders", "levels", "top"] = ""
    priority: Literal["", "other_id", "ts_event"] = ""
    trade_side: str = ""
    max_orders: Whole = 0
    max_levels: Whole = 0
    ended_at: Whole = 0  # in the end file: when the recorder stopped

    @property
    def has_orders(self) -> bool:
        """Whether the part has a file of them."""
        return self.holds in ("orders", "levels")


def claim(folder: Path) -> int:
    """Make a feed's folder, and lock it until the descriptor is closed: two recorders' parts would overlap."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise Error(f"cannot create {folder}: {error.strerror}") from None
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(fd)
        raise Error(f"another recorder is writing to {folder}") from None
    except OSError:
        pass  # some network file systems cannot lock a folder
    return fd


@dataclass
class Part:
    stem: Path
    facts: Facts
    progress: float = 0.0  # through the file that is being read
    is_damaged: bool = False  # as far as it has been read
    damage: dict[str, str] = field(default_factory=dict)  # what is wrong, by stream
    _cut: set[str] = field(default_factory=set)

    def dtype(self, stream: str) -> np.dtype[Any]:
        return EVENT if stream in ("events", "orders") else image_dtype(self.facts.depth)

    def leads_to(self, later: "Part") -> bool:
        """Whether nothing is missing between the two. Ask once this one has been read."""
        return later.facts.follows == self.stem.name and not self.is_damaged

    def is_cut(self, stream: str) -> bool:
        """Whether the file lacks its end. Ask once it has been read."""
        return stream in self._cut

    def ended_at(self) -> int:
        """When the recorder stopped, if it did so cleanly after this part; otherwise 0."""
        facts = read_facts(self.path(END))
        return facts.ended_at if facts else 0

    def path(self, stream: str) -> Path:
        return part_path(self.stem, stream)

    def batches(self, stream: str) -> Iterator[Any]:
        """The whole batches, with a warning if that is not all.

        Among events and updates, a hole stands for what is damaged. The other two files are cut off at their damage.
        """
        if stream == "orders" and not self.facts.has_orders:
            return
        try:
            with self.path(stream).open("rb") as file:
                reader = StreamReader(file)
                read = self._with_holes if stream in ("events", "updates") else self._up_to_damage
                yield from read(reader, stream)
        except FileNotFoundError:
            self._report(stream, "is missing", is_cut=True)
        except UNREADABLE as error:
            self._report(stream, f"is cut off or damaged, and is read only up to there: {error}", is_cut=True)
        else:
            if reader.has_end:
                return
            if not reader.is_being_written:
                self._report(stream, "is cut off, and is read only up to there", is_cut=True)
            elif stream in ("start", "orders"):
                self._cut.add(stream)  # no damage, but half a snapshot is no snapshot

    def _up_to_damage(self, reader: StreamReader, stream: str) -> Iterator[Any]:
        for batch in reader.batches(usual_schema(self.dtype(stream), stream)):
            if batch is None:
                self._report(stream, "is damaged, and is read only up to there", is_cut=True)
                return
            if len(batch):
                yield without_nulls(batch)

    def _with_holes(self, reader: StreamReader, stream: str) -> Iterator[Any]:
        """A hole has the time of the record before it or, if there is none, of the one after."""

        def hole_at(ts: int) -> Any:
            return pa.record_batch(hole_columns(self.dtype(stream), ts, -1))

        last_ts, is_hole_due = None, False
        for batch in reader.batches(usual_schema(self.dtype(stream), stream), outlives_schema=True):
            self.progress = min(reader.position / reader.size, 1)
            if batch is None:
                self._report(stream, "is damaged, and a hole stands for what is lost")
                is_hole_due = True
            elif len(batch):
                times = without_nulls(batch)["ts_publish"]
                if is_hole_due:
                    yield hole_at(times[0].as_py() if last_ts is None else last_ts)
                last_ts, is_hole_due = times[-1].as_py(), False
                yield batch
        if is_hole_due:
            yield hole_at(to_nanoseconds(time_of(self.stem.name) or 0) if last_ts is None else last_ts)

    def _report(self, stream: str, what: str, *, is_cut: bool = False) -> None:
        self.is_damaged = True
        if is_cut:
            self._cut.add(stream)
        if stream not in self.damage:
            self.damage[stream] = what
            log.warning("%s %s", self.path(stream), what)


def find_feeds(path: Path) -> dict[str, list[Part]]:
    """Each feed's parts in order, from a recording's folder, a feed's, or any file of one part."""
    feeds: dict[str, list[Part]] = {}
    unreadable = []
    for stem in find_stems(path):
        files = files_of(stem)
        if facts := next(filter(None, map(read_facts, files)), None):
            feeds.setdefault(facts.feed, []).append(Part(stem, facts))
        elif files:
            unreadable.append(files[0])
    if not feeds:
        raise Error(
            f"{unreadable[0]} is not a recording, or is damaged" if unreadable else f"there is no recording at {path}"
        )
    for file in unreadable:
        log.warning("%s is not a recording, or is damaged: its part is left out", file)
    return {feed: _in_order(feeds[feed]) for feed in sorted(feeds)}


def _in_order(parts: list[Part]) -> list[Part]:
    """Each after the one that it follows, and otherwise by name: the first release's names step back with the clock."""
    names = {part.stem.name for part in parts}
    successors = {part.facts.follows: part for part in parts}
    ordered: dict[Path, Part] = {}
    for first in sorted(parts, key=lambda part: part.facts.follows in names):
        part: Part | None = first
        while part and part.stem not in ordered:
            ordered[part.stem] = part
            part = successors.get(part.stem.name)
    return list(ordered.values())


def find_parts(path: Path, feed: str | None = None) -> list[Part]:
    """One feed's, which need not be named if there is no other."""
    feeds = find_feeds(path)
    if feed not in feeds and (feed or len(feeds) > 1):
        fix = f"it has no feed {feed}" if feed else "say which feed"
        raise Error(f"{path} holds {', '.join(feeds)}: {fix}")
    return feeds[feed or next(iter(feeds))]


def read_facts(path: Path) -> Facts | None:
    """None if the file is not a recording's, or they are damaged."""
    try:
        with path.open("rb") as file:
            reader = StreamReader(file)
            described = (reader.schema().metadata or {})[b"fh"]
            if (version := msgspec.json.decode(described)["version"]) != VERSION:
                raise Error(f"{path} is a recording of version {version}, and this release reads {VERSION}")
            return msgspec.json.decode(described, type=Facts) if reader.is_schema_intact() else None
    except (*UNREADABLE, KeyError, TypeError, msgspec.MsgspecError):
        return None
