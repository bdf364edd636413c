"""The UDP datagrams of captures: in batches in the order of time, or one by one as a file has them."""

import itertools
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fh.errors import Error
from fh.tape.capture.files import CaptureFile
from fh.tape.capture.ordering import in_time_order, merged
from fh.tape.capture.packets import Run

log = logging.getLogger(__name__)

CHUNK_BYTES = 1 << 19
SMALL_CHUNK_BYTES = 1 << 15


class Batch(NamedTuple):
    data: np.ndarray  # bytes
    rows: np.ndarray  # a packets.ROW for each datagram's payload, in the order of time


class Datagram(NamedTuple):
    ts: int
    destination: str  # host:port
    payload: bytes


@lru_cache(1024)
def destination_text(destination: int) -> str:
    return f"{IPv4Address(destination >> 16)}:{destination & 0xFFFF}"


def read_batches(paths: Sequence[Path], on_progress: Callable[[float], object] | None = None) -> Iterator[Batch]:
    """From files and folders of files. A batch is never empty, and stays valid. Progress is from 0 to 1.

    Times still go back where the capture's clock did, or where a file is too far out of order.
    """
    files: dict[Path, CaptureFile] = {}
    starts = []
    for path in paths:
        is_folder, found = path.is_dir(), 0
        for each in _files_in(path) if is_folder else [path]:
            file = CaptureFile(each)
            try:
                if each.resolve() not in files:
                    starts.append(_start(file, is_alone=len(paths) == 1 and not is_folder))
                    files[each.resolve()] = file
                found += 1
            except Error as error:
                if not is_folder:
                    raise
                log.warning("%s; it is left out", error)
        if not found:
            raise Error(f"{path} holds no captures")
    total = sum(file.size for file in files.values())
    for run in merged(starts):
        if on_progress and total:
            on_progress(min(1.0, sum(file.position for file in files.values()) / total))
        yield Batch(run.data, run.rows)


def _files_in(folder: Path) -> list[Path]:
    """With 2 before 10, as `tcpdump -C` numbers them. Their names settle the order only where times are equal."""
    try:
        paths = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    except OSError as error:
        raise Error(f"{folder}: {error.strerror}") from None
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path.name))


def _start(file: CaptureFile, *, is_alone: bool) -> tuple[int, Iterator[Run]]:
    """When a file begins, and its runs. It is closed again until it is due, as a day may be in thousands."""
    runs = in_time_order(file.runs(CHUNK_BYTES), file.path)
    if is_alone:
        return 0, runs
    if file.size:
        with closing(file.runs(SMALL_CHUNK_BYTES, quiet=True)) as glance:
            first = next(glance, None)
    elif first := next(runs, None):  # a pipe can be read only once
        runs = itertools.chain([first], runs)
    return int(first.keys.min()) if first else 0, runs


def read_datagrams(path: Path) -> Iterator[Datagram]:
    """Unsorted and slow, for tests and tools."""
    for run in CaptureFile(path).runs(SMALL_CHUNK_BYTES):
        for ts, destination, offset, size in run.rows.tolist():
            yield Datagram(ts, destination_text(destination), run.data[offset : offset + size].tobytes())
