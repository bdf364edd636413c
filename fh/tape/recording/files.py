"""The files of a recording.

A feed's folder holds parts. A part is three Arrow IPC streams, `<time>.start.arrows`, `.events.arrows` and
`.updates.arrows`, and can be used alone. A stream needs no footer, so a file is readable up to any cut.
"""

import fcntl
import io
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from fh.enums import GapOrigin, Kind
from fh.errors import Error
from fh.extras import require
from fh.records import EVENT, NO_INSTRUMENT, NO_PRICE, image_dtype
from fh.tape.recording.names import find_stems, part_path

log = logging.getLogger(__name__)
pa = require("pyarrow", "arrow")

VERSION = 1
STATUS_PREFIX = "status_"
END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class Facts(msgspec.Struct, frozen=True):
    """Kept as JSON in each file's schema, under the key `fh`."""

    version: int
    feed: str
    source: str
    depth: int
    max_instruments: int
    follows: str  # the part that ended where this one begins, if any
    continues: bool  # and that one has no hole
    # The rest are the segment's facts. The first release did not record them.
    holds: str = ""
    priority: str = ""
    trade_side: str = ""
    max_orders: int = 0
    max_levels: int = 0

    @property
    def has_orders(self) -> bool:
        """Whether the part has a file of them."""
        return self.holds in ("orders", "levels")


def hole(dtype: np.dtype[Any], ts: int, lost: int) -> np.ndarray:
    """The event or image that stands for `lost` missing ones after the time `ts`; -1 if the count is unknown."""
    mark = np.zeros(1, dtype)
    mark["instrument"], mark["ts_publish"] = NO_INSTRUMENT, ts
    if dtype == EVENT:
        mark["kind"], mark["code"], mark["size"] = Kind.GAP, GapOrigin.RECORDER, max(lost, 0)
        mark["price"] = mark["other_price"] = NO_PRICE
    return mark


def hole_columns(dtype: np.dtype[Any], ts: int, lost: int) -> dict[str, Any]:
    nameless = {"symbol": pa.array([None], pa.string()), "size_decimals": pa.array([0], pa.uint8())}
    return nameless | to_columns(hole(dtype, ts, lost)) | {"lost": pa.array([lost])}


def to_columns(records: np.ndarray, prefix: str = "") -> dict[str, Any]:
    columns = {}
    for name in _names(records.dtype):
        column = records[name]
        if column.ndim == 2:
            columns[prefix + name] = pa.FixedSizeListArray.from_arrays(column.ravel(), column.shape[1])
        elif column.dtype.kind == "S":
            raw = pa.py_buffer(np.ascontiguousarray(column).view(np.uint8))
            columns[prefix + name] = pa.Array.from_buffers(pa.binary(column.itemsize), len(column), [None, raw])
        else:
            columns[prefix + name] = pa.array(np.ascontiguousarray(column))
    return columns


def to_records(batch: Any, dtype: np.dtype[Any], prefix: str = "") -> np.ndarray:
    records = np.zeros(len(batch), dtype)
    for name in _names(dtype):
        column = batch[prefix + name]
        if dtype[name].shape:
            records[name] = column.flatten().to_numpy().reshape(len(batch), *dtype[name].shape)
        elif dtype[name].kind == "S":
            records[name] = np.frombuffer(
                column.buffers()[1], dtype[name], len(batch), column.offset * dtype[name].itemsize
            )
        else:
            records[name] = column.to_numpy()
    return records


def _names(dtype: np.dtype[Any]) -> list[str]:
    return [name for name in dtype.names or () if not name.startswith("reserved")]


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


class StreamWriter:
    """Appends whole batches. If one cannot be written, the file is cut back to the one before, and ends there."""

    def __init__(self, path: Path, facts: Facts, columns: dict[str, Any]) -> None:
        self.path = path
        self.size = 0
        self._pending = io.BytesIO()
        schema = pa.record_batch(columns).schema.with_metadata({"fh": msgspec.json.encode(facts)})
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        self._encoder = pa.ipc.new_stream(self._pending, schema, options=options)
        try:
            self._file = path.open("xb", buffering=0)
        except OSError as error:
            raise Error(f"cannot create {path}: {error.strerror}") from None
        self.write(columns)

    def write(self, columns: dict[str, Any]) -> None:
        self._encoder.write_batch(pa.record_batch(columns))
        data = self._pending.getvalue()
        self._pending.seek(0)
        self._pending.truncate()
        self._append(data)

    def close(self) -> None:
        self._append(END_OF_STREAM)
        self._file.close()

    def _append(self, data: bytes) -> None:
        if self._file.closed:
            return
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(self._file.fileno(), data[written:], self.size + written)
        except OSError as error:
            self._file.truncate(self.size)
            self._file.close()
            if not self.size:
                self.path.unlink()
            raise Error(f"cannot write {self.path}: {error.strerror}; what was recorded so far is intact") from None
        self.size += len(data)


@dataclass
class Part:
    stem: Path
    facts: Facts
    progress: float = 0.0  # through the file that is being read
    is_damaged: bool = False  # as far as it has been read
    _cut: set[str] = field(default_factory=set)

    def dtype(self, stream: str) -> np.dtype[Any]:
        return EVENT if stream in ("events", "orders") else image_dtype(self.facts.depth)

    def leads_to(self, later: "Part") -> bool:
        """Whether nothing is missing between the two. Ask once this one has been read."""
        return later.facts.follows == self.stem.name and not self.is_damaged

    def is_cut(self, stream: str) -> bool:
        """Whether the file lacks its end. Ask once it has been read."""
        return stream in self._cut

    def path(self, stream: str) -> Path:
        return part_path(self.stem, stream)

    def batches(self, stream: str) -> Iterator[Any]:
        """A file that is cut off gives its whole batches, and a warning."""
        try:
            with pa.OSFile(str(self.path(stream))) as file:
                for batch in pa.ipc.open_stream(file):
                    batch.validate(full=True)
                    if stream in ("events", "updates"):
                        self.progress = file.tell() / file.size()
                    if len(batch):
                        yield batch
                file.seek(-len(END_OF_STREAM), os.SEEK_END)
                if file.read() != END_OF_STREAM:
                    raise OSError("it has no end mark")
        except (pa.ArrowException, OSError) as error:
            self.is_damaged = True
            self._cut.add(stream)
            log.warning("%s is cut off or damaged, and is read only up to there: %s", self.path(stream), error)


def find_feeds(path: Path) -> dict[str, list[Part]]:
    """Each feed's parts in order, from a recording's folder, a feed's, or any file of one part."""
    feeds: dict[str, list[Part]] = {}
    for start in (part_path(stem, "start") for stem in find_stems(path)):
        if start.exists() and start.stat().st_size:
            part = _open(start)
            feeds.setdefault(part.facts.feed, []).append(part)
    if not feeds:
        raise Error(f"there is no recording at {path}")
    return dict(sorted(feeds.items()))


def find_parts(path: Path, feed: str | None = None) -> list[Part]:
    """One feed's, which need not be named if there is no other."""
    feeds = find_feeds(path)
    if feed not in feeds and (feed or len(feeds) > 1):
        fix = f"it has no feed {feed}" if feed else "say which feed"
        raise Error(f"{path} holds {', '.join(feeds)}: {fix}")
    return feeds[feed or next(iter(feeds))]


def _open(start: Path) -> Part:
    try:
        with pa.OSFile(str(start)) as file:
            described = (pa.ipc.open_stream(file).schema.metadata or {})[b"fh"]
        if (version := msgspec.json.decode(described)["version"]) != VERSION:
            raise Error(f"{start} is a recording of version {version}, and this release reads {VERSION}")
        return Part(start.with_suffix("").with_suffix(""), msgspec.json.decode(described, type=Facts))
    except (pa.ArrowException, OSError, KeyError, TypeError, msgspec.MsgspecError):
        raise Error(f"{start} is not a recording, or is damaged") from None
