"""A part's file of accounts. It has a row for each entry, and opens with the accounts as they stood."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec

from fh.accounts.entries import DTYPES, AnyEntry, Entry
from fh.errors import Overrun
from fh.reader.follower import Follower
from fh.tape.recording.files import Part
from fh.tape.recording.names import ACCOUNTS
from fh.tape.recording.streams import UNREADABLE, StreamReader, StreamWriter, pa

log = logging.getLogger(__name__)

OWNER_ONLY = 0o600
COLUMNS = {"kind": pa.string(), "restates": pa.bool_()} | {
    name: pa.string() if dtype[name].kind == "S" else pa.from_numpy_dtype(dtype[name])
    for dtype in DTYPES.values()
    for name in dtype.names or ()
}


class AccountTape:
    """A part gets no file until the feed has accounts."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._file: StreamWriter | None = None
        self._unopened: tuple[Path, bytes] | None = None
        self._pending: list[Entry] = []

    def begin(self, path: Path, facts: bytes) -> None:
        self.close()
        self._unopened = path, facts
        self._write(self._follower.restate(), restates=True)

    def pull(self) -> None:
        try:
            self._pending += self._follower.poll()
        except Overrun as overrun:
            log.warning("the recorder fell behind and lost %d fills", overrun.lost)
            self.flush()
            self._write(self._follower.restate(), restates=True)

    def flush(self) -> None:
        entries, self._pending = self._pending, []
        self._write(entries, restates=False)

    def close(self) -> None:
        if self._file or self._unopened:
            self.pull()
            self.flush()
        if self._file:
            self._file.close()
        self._file = self._unopened = None

    def _write(self, entries: Sequence[Entry], *, restates: bool) -> None:
        if not entries:
            return
        restates |= self._file is None  # the accounts were not there when the part began
        columns = {name: pa.array(_column(name, entries, restates), kind) for name, kind in COLUMNS.items()}
        if self._unopened:
            (path, facts), self._unopened = self._unopened, None
            self._file = StreamWriter(path, facts, columns, OWNER_ONLY)
        elif self._file:
            self._file.write(columns)


def _column(name: str, entries: Sequence[Entry], restates: bool) -> list[Any]:
    """One at a time: a restatement has to be one batch, and a dict for each of its rows would take megabytes."""
    if name == "restates":
        return [restates] * len(entries)
    if name == "kind":
        return [entry.__struct_config__.tag for entry in entries]
    return [getattr(entry, name, None) for entry in entries]


def read_batches(part: Part) -> Iterator[tuple[list[Entry], bool] | None]:
    """Each with whether it restates the accounts. A last None says that the rest of the part is not known."""
    path = part.path(ACCOUNTS)
    try:
        with path.open("rb") as file:
            reader = StreamReader(file)
            for batch in reader.batches(pa.schema(COLUMNS)):
                if batch is None:
                    raise ValueError("a batch fails its check")
                if len(batch):
                    rows = list(map(_given, batch.to_pylist()))
                    yield msgspec.convert(rows, list[AnyEntry]), rows[0]["restates"]
            if reader.has_end or reader.is_being_written:
                return
            log.warning("%s is cut off, and is read only up to there", path)
    except FileNotFoundError:
        pass  # they were not asked for then
    except (*UNREADABLE, KeyError, msgspec.ValidationError) as error:
        log.warning("%s is damaged, and is read only up to there: %s", path, error)
    yield None


def _given(row: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in row.items() if value is not None}
