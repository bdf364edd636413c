"""A file's bytes a chunk at a time, decompressed if it is gzip or zstd."""

import io
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import zstandard

GZIP, ZSTD, ZSTD_SKIPPABLE = b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd", b"\x2a\x4d\x18"
SIP_BYTES = 1024  # so little at a time bounds both what it can swell to and what is lost with a damaged one


class Chunks:
    """An empty chunk marks a break: what follows it, if anything, does not carry on from what came before."""

    def __init__(self, file: io.BufferedReader, size: int) -> None:
        self.is_cut = False
        self.damage = ""  # the first complaint of the decompressor
        self._file = file
        self._size = size

    def __iter__(self) -> Iterator[bytes]:
        magic = self._file.peek(4)[:4]
        if magic.startswith(GZIP):
            yield from self._members(GZIP, partial(zlib.decompressobj, 16 + zlib.MAX_WBITS))
        elif magic == ZSTD or magic[1:] == ZSTD_SKIPPABLE:
            yield from self._members(ZSTD, zstandard.ZstdDecompressor().decompressobj)
        else:
            yield from iter(partial(self._file.read1, self._size), b"")
        yield b""

    def _members(self, magic: bytes, new_member: Callable[[], Any]) -> Iterator[bytes]:
        """A compressed file is one member or more, and each can be read without the others."""
        member: Any = None
        began, unused, output = 0, b"", bytearray()
        while sip := unused or self._file.read1(SIP_BYTES):
            unused = b""
            if member is None:
                if not (sip := sip.lstrip(b"\0")):  # padding
                    continue
                member, began = new_member(), self._file.tell() - len(sip) if self._file.seekable() else 0
            try:
                output += member.decompress(sip)
            except (zlib.error, zstandard.ZstdError) as error:
                self.damage = self.damage or str(error)
                if output:
                    yield _drained(output)
                yield b""
                member, unused = None, self._find(magic, began + 1)
                continue
            if member.eof:
                member, unused = None, member.unused_data
            if len(output) >= self._size:
                yield _drained(output)
        self.is_cut = member is not None
        if output:
            yield _drained(output)

    def _find(self, magic: bytes, start: int) -> bytes:
        """The first bytes of the next member. It may lie in what was read already, if the last one was cut short."""
        if self._file.seekable():
            self._file.seek(start)
        seen = b""
        while more := self._file.read1(SIP_BYTES):
            seen = seen[1 - len(magic) :] + more
            if magic in seen:
                return seen[seen.index(magic) :]
        return b""


def _drained(output: bytearray) -> bytes:
    chunk = bytes(output)
    output.clear()
    return chunk
