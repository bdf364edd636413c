"""Frames from pcap and pcapng files, plain or compressed with gzip or zstd."""

import gzip
import io
import logging
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import zstandard

from fh.errors import Error

log = logging.getLogger(__name__)

MAX_RECORD_BYTES = 16 << 20
CHUNK_BYTES = 1 << 16

# By magic number: the byte order, and nanoseconds per unit of a timestamp's fraction.
PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
    b"\xa1\xb2\x3c\x4d": (">", 1),
}
SECTION = b"\x0a\x0d\x0d\x0a"
SECTION_ORDER = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
INTERFACE, OLD_PACKET, SIMPLE_PACKET, PACKET = 1, 2, 3, 6
TS_RESOLUTION, TS_OFFSET = 9, 14


class Frame(NamedTuple):
    ts: int
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    units_per_second: int
    offset_seconds: int


class _Stream:
    """Reads a chunk at a time, so that all before a cut in a compressed file is still delivered."""

    def __init__(self, source: io.BufferedIOBase | zstandard.ZstdDecompressionReader) -> None:
        self._source = source
        self._buffer = b""
        self._position = 0

    def has(self, size: int) -> bool:
        if self._position + size > len(self._buffer):
            chunks = [self._buffer[self._position :]]
            missing = size - len(chunks[0])
            while missing > 0 and (chunk := self._source.read1(CHUNK_BYTES)):
                chunks.append(chunk)
                missing -= len(chunk)
            self._buffer, self._position = b"".join(chunks), 0
        return self._position + size <= len(self._buffer)

    def peek(self, size: int) -> bytes:
        if not 0 <= size <= MAX_RECORD_BYTES:
            raise ValueError(f"a record claims {size} bytes, and the limit is {MAX_RECORD_BYTES}")
        if not self.has(size):
            raise EOFError
        return self._buffer[self._position : self._position + size]

    def take(self, size: int) -> bytes:
        data = self.peek(size)
        self._position += size
        return data


def read_frames(path: Path, on_progress: Callable[[float], object] | None = None) -> Iterator[Frame]:
    """A file that is cut off gives what it holds, and a warning. Progress is from 0 to 1."""
    count = 0
    try:
        with path.open("rb") as file:
            stream = _Stream(_decompressed(file))
            magic = stream.peek(4) if stream.has(4) else b""
            if magic != SECTION and magic not in PCAP:
                raise Error(f"{path} is {'not a pcap or pcapng capture' if magic else 'empty'}")
            for frame in _pcapng(stream) if magic == SECTION else _pcap(stream):
                count += 1
                if on_progress and count % 1024 == 0 and file.seekable():
                    on_progress(file.tell() / path.stat().st_size)
                yield frame
    except EOFError:
        log.warning("%s is cut off after %d packets", path, count)
    except (ValueError, IndexError, struct.error, zlib.error, gzip.BadGzipFile, zstandard.ZstdError) as error:
        raise Error(f"{path} is damaged after {count} packets: {error}") from None
    except OSError as error:
        raise Error(f"{path}: {error.strerror}") from None


def _decompressed(file: io.BufferedReader) -> io.BufferedIOBase | zstandard.ZstdDecompressionReader:
    magic = file.peek(4)[:4]
    if magic[:2] == b"\x1f\x8b":
        return gzip.GzipFile(fileobj=file)
    if magic == b"\x28\xb5\x2f\xfd" or magic[1:] == b"\x2a\x4d\x18":  # the second is a skippable frame
        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    return file


def _pcap(stream: _Stream) -> Iterator[Frame]:
    order, fraction_ns = PCAP[stream.peek(4)]
    link_type = struct.unpack(f"{order}20xI", stream.take(24))[0] & 0xFFFF  # the high bits describe a trailer
    record = struct.Struct(f"{order}III4x")
    while stream.has(1):
        seconds, fraction, size = record.unpack(stream.take(record.size))
        yield Frame(seconds * 1_000_000_000 + fraction * fraction_ns, link_type, stream.take(size))


def _pcapng(stream: _Stream) -> Iterator[Frame]:
    order, ts = "<", 0
    interfaces: list[_Interface] = []
    while stream.has(1):
        head = stream.peek(12)
        if head[:4] == SECTION:
            if head[8:] not in SECTION_ORDER:
                raise ValueError("a section has no byte-order mark")
            order, interfaces = SECTION_ORDER[head[8:]], []
        kind, size = struct.unpack_from(f"{order}II", head)
        if size < 12:
            raise ValueError(f"a block claims {size} bytes")
        body = stream.take(size)[8:-4]
        if kind == INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (PACKET, OLD_PACKET):
            number, high, low, length = struct.unpack_from(order + ("IIII" if kind == PACKET else "H2xIII"), body)
            link_type, units, offset = interfaces[number]
            ts = (high << 32 | low) * 1_000_000_000 // units + offset * 1_000_000_000
            if not 0 <= ts < 2**62:
                raise ValueError("a packet has an impossible time")
            yield Frame(ts, link_type, body[20 : 20 + length])
        elif kind == SIMPLE_PACKET:  # it has no time of its own
            yield Frame(ts, interfaces[0].link_type, body[4:])


def _interface(body: bytes, order: str) -> _Interface:
    units, offset, at = 1_000_000, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        if code == TS_RESOLUTION:
            units = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == TS_OFFSET:
            (offset,) = struct.unpack_from(f"{order}q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(f"{order}H", body)[0], units, offset)
