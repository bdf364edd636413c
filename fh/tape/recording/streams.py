"""One file: an Arrow IPC stream in which each batch is sealed.

A seal is text in the batch's own metadata, which other Arrow readers pass over. It says where the batch's bytes begin
and end, and gives their CRC. So damage is noticed before anything is decoded, and the next good batch can be found.
The first batch is empty, and its seal covers the schema too. The first release wrote no seals.

A file is locked for as long as it is being written, which tells it from one that was cut off.
"""

import fcntl
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from fh.errors import Error
from fh.extras import require
from fh.tape.recording.expansion import check_expansion

pa = require("pyarrow", "arrow")

END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"
SEAL_FORMAT = b"fh-seal:%08x:%012x:%08x"  # how far into the batch it lies, the batch's length, and the CRC
SEAL = re.compile(rb"fh-seal:([0-9a-f]{8}):([0-9a-f]{12}):([0-9a-f]{8})")
BLANK_SEAL = SEAL_FORMAT % (0, 0, 0)
WINDOW = 1 << 16  # searched for a seal at a time; a schema is far shorter
UNREADABLE = (pa.ArrowException, OSError, ValueError, EOFError)


class StreamWriter:
    """Appends whole batches. If one cannot be written, the file is cut back to the one before, and ends there."""

    def __init__(self, path: Path, facts: bytes, columns: dict[str, Any], mode: int = 0o666) -> None:
        self.path = path
        self.size = 0
        self._pending = io.BytesIO()
        first = pa.record_batch(columns)
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        self._encoder = pa.ipc.new_stream(self._pending, first.schema.with_metadata({"fh": facts}), options=options)
        try:
            self._file = io.FileIO(path, "xb", opener=partial(os.open, mode=mode))
        except OSError as error:
            raise Error(f"cannot create {path}: {error.strerror}") from None
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(self._file, fcntl.LOCK_EX)
        self.write(first.slice(0, 0))
        if len(first):
            self.write(first)

    def write(self, columns: Any) -> None:
        self._encoder.write_batch(pa.record_batch(columns), custom_metadata={"fh": BLANK_SEAL})
        data = bytearray(self._pending.getvalue())
        self._pending.seek(0)
        self._pending.truncate()
        offset = data.index(BLANK_SEAL)
        data[offset : offset + len(BLANK_SEAL)] = SEAL_FORMAT % (offset, len(data), _crc(data, offset))
        self._append(data)

    def close(self) -> None:
        self._append(END_OF_STREAM)
        self._file.close()

    def _append(self, data: bytes | bytearray) -> None:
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


class StreamReader:
    """Reads as much as the file held when this was made."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.is_being_written = _is_locked(file)  # asked first, or the writer could finish after `size` is taken
        self.size = os.fstat(file.fileno()).st_size
        self.position = 0
        self.has_end = self._read(max(self.size - len(END_OF_STREAM), 0), len(END_OF_STREAM)) == END_OF_STREAM
        self._head = self._read(0, WINDOW)

    def schema(self) -> Any:
        """As it stands, so ask `is_schema_intact`."""
        return pa.ipc.open_stream(self._head).schema

    def is_schema_intact(self) -> bool:
        seal = SEAL.search(self._head)
        return seal is None or (seal.start() == int(seal[1], 16) and self._unseal(0, seal) is not None)

    def batches(self, usual_schema: Any, *, outlives_schema: bool = False) -> Iterator[Any]:
        """None stands for a damaged stretch. If it `outlives_schema`, damage to the file's own does not cost the rest.

        The file must have the usual columns, and may have others.
        """
        if self.is_schema_intact():
            _require_columns(schema := self.schema(), usual_schema)
        else:
            schema = usual_schema if outlives_schema else None
        if not SEAL.search(self._head):
            yield from self._unsealed_batches()
            return
        while schema is not None and (found := self._next_intact()):
            start, data = found
            if start != self.position:
                yield None
            self.position = start + len(data)
            if start:
                yield _decoded(pa.ipc.read_message(pa.py_buffer(data)), schema)
        if self.has_end and self.position != self.size - len(END_OF_STREAM):
            yield None

    def _unsealed_batches(self) -> Iterator[Any]:
        with pa.OSFile(self._file.name) as file:
            schema = pa.ipc.open_stream(file).schema
            for message in pa.ipc.MessageReader.open_stream(file):
                self.position = file.tell()
                yield _decoded(message, schema)
            self.has_end &= file.tell() >= self.size

    def _next_intact(self) -> tuple[int, bytes] | None:
        for window in range(self.position, self.size, WINDOW):
            for seal in SEAL.finditer(self._read(window, WINDOW + len(BLANK_SEAL))):
                start = window + seal.start() - int(seal[1], 16)
                if start >= self.position and (data := self._unseal(start, seal)):
                    return start, data
        return None

    def _unseal(self, start: int, seal: re.Match[bytes]) -> bytes | None:
        offset, length, crc = (int(number, 16) for number in seal.groups())
        if start + length > self.size:
            return None
        data = self._read(start, length)
        return data if _crc(data, offset) == crc else None

    def _read(self, start: int, length: int) -> bytes:
        self._file.seek(start)
        return self._file.read(length)


def _crc(data: bytes | bytearray, seal_offset: int) -> int:
    """Of all but the seal."""
    view = memoryview(data)
    return zlib.crc32(view[seal_offset + len(BLANK_SEAL) :], zlib.crc32(view[:seal_offset]))


def _require_columns(schema: Any, usual: Any) -> None:
    for field in () if schema.equals(usual) else usual:
        if (index := schema.get_field_index(field.name)) < 0 or schema.field(index).type != field.type:
            raise ValueError(f"it lacks the column {field.name}, of {field.type}")


def _decoded(message: Any, schema: Any) -> Any:
    check_expansion(message)
    batch = pa.ipc.read_record_batch(message, schema)
    batch.validate(full=True)
    return batch


def _is_locked(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
