"""One capture file's datagrams, in the file's order, and the report of what was wrong with it."""

import logging
import os
from collections.abc import Generator, Iterator
from pathlib import Path

from fh.errors import Error
from fh.tape.capture.chunks import Chunks
from fh.tape.capture.frames import Frames
from fh.tape.capture.packets import Packets, Run

log = logging.getLogger(__name__)

MAGIC_BYTES = 12


class CaptureFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = path.stat().st_size if path.is_file() else 0
        self.position = 0

    def runs(self, chunk_bytes: int, *, quiet: bool = False) -> Generator[Run, None, None]:
        """Warns of damage on being closed too. Raises Error if the file gives no packet and is not sound."""
        frames = Frames()
        packets = Packets(frames)
        try:
            with self.path.open("rb") as file:
                chunks = Chunks(file, chunk_bytes)
                try:
                    for chunk in chunks:
                        frames.feed(chunk)
                        self.position = file.tell() if self.size and not quiet else 0
                        yield from packets.runs()
                        if not frames.format and len(frames.chunk) >= MAGIC_BYTES:
                            break
                    self._require_readable(chunks, frames, packets, os.fstat(file.fileno()).st_size)
                except Error:
                    quiet = True
                    raise
                finally:
                    for fault in () if quiet else _faults(chunks, frames, packets):
                        log.warning("%s%s", self.path, fault)
        except OSError as error:
            raise Error(f"{self.path}: {error.strerror}") from None

    def _require_readable(self, chunks: Chunks, frames: Frames, packets: Packets, size: int) -> None:
        if chunks.damage and not frames.count:
            raise Error(f"{self.path} is damaged after 0 packets: {chunks.damage}")
        if not frames.format and (frames.chunk or not chunks.is_cut):
            raise Error(f"{self.path} is {'not a pcap or pcapng capture' if frames.chunk or size else 'empty'}")
        if frames.first_damage and not frames.count:
            raise Error(f"{self.path} is damaged {frames.first_damage}")
        if packets.unknown_link >= 0 and not packets.has_known_link:
            link = packets.unknown_link
            raise Error(f"{self.path} has link type {link}; Ethernet, Linux cooked and raw IP can be read")


def _faults(chunks: Chunks, frames: Frames, packets: Packets) -> Iterator[str]:
    if chunks.damage:
        yield f" is damaged ({chunks.damage}): packets may be missing, and those before the damage may be wrong"
    if frames.first_damage:
        yield f" is damaged {frames.first_damage}; damaged stretches left out: {frames.damaged_places}"
    if chunks.is_cut or (frames.is_cut and not chunks.damage):
        yield f" is cut off after {frames.count} packets"
    if packets.unknown_link >= 0:
        yield f": frames of link type {packets.unknown_link} were left out"
    for count, what in (
        (packets.snapped, "UDP packets were cut short and are left out; capture with `-s 0`"),
        (packets.malformed, "UDP packets have impossible lengths and are left out"),
        (packets.corrupt, "datagrams have a wrong checksum and are left out, as the kernel would have done"),
        (packets.excused, "datagrams are kept unchecked: their senders' checksums are all wrong, as with offload"),
        (packets.fragments.orphans, "datagrams lack an IP fragment and are left out"),
    ):
        if count:
            yield f": {count} {what}"
