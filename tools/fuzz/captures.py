"""Capture files: each container, link type and compression, with fragments and steps of the clock."""

import gzip
import os
import random
import struct
from contextlib import suppress
from pathlib import Path

import zstandard

import fh
from fh.citrius.wire import messages as m
from fh.tape.capture import datagrams
from fh.tape.capture.json_lines import JsonLines
from tests.support.captures import checksummed, decode_capture, ethernet, ip_packet, pcap, pcapng, udp
from tests.support.citrius import NOON, SECOND, SOURCE, describe
from tools.fuzz.mutation import Outcomes, mutate, pick

IPV4, VLAN = b"\x08\0", b"\x81\0\0\0"
LINK_HEADERS = {
    0: bytes(4),
    1: bytes(12) + VLAN + IPV4,
    101: b"",
    113: bytes(14) + IPV4,
    276: IPV4 + bytes(18),
}


def capture_files(rng: random.Random) -> Outcomes:
    corpus, json_lines = [data for _ in range(8) for data in _files(rng)], JsonLines()
    compressors = (lambda data: gzip.compress(data, 1, mtime=0), zstandard.ZstdCompressor(1).compress)
    compressed = [compress(data) * 2 for data in corpus[::3] for compress in compressors]
    with os.fdopen(os.memfd_create("capture"), "wb", buffering=0) as file:
        path = Path(f"/proc/self/fd/{file.fileno()}")
        while True:
            choice, outcome = rng.random(), "no datagram"
            data = mutate(rng, pick(rng, compressed if choice < 0.1 else corpus))
            if choice > 0.98:  # sound compression of a damaged capture
                data = pick(rng, compressors)(data)
            file.truncate(os.pwrite(file.fileno(), data, 0))
            try:
                for batch in _batches(rng, path):
                    assert all(offset + size <= len(batch.data) for *_, offset, size in batch.rows.tolist())
                    json_lines.write(batch, len)
                    outcome = "datagrams"
            except fh.Error:
                outcome = "refused"
            if rng.random() < 0.02:
                with suppress(fh.Error):
                    list(decode_capture(path))
            yield outcome


def _batches(rng: random.Random, path: Path) -> list[datagrams.Batch]:
    """Most are read as the file has them, and some in chunks that cut its records."""
    if rng.random() < 0.1:
        return list(datagrams.read_batches([path]))
    runs = datagrams.CaptureFile(path).runs(rng.randrange(50, 400) if rng.random() < 0.15 else 1 << 12)
    return [datagrams.Batch(run.data, run.rows) for run in runs]


def _files(rng: random.Random) -> list[bytes]:
    messages = [describe(), m.TOP.pack(bytes(30), nbbo=0x88), *(kind.pack() for kind in m.MESSAGES.values())]
    block = udp(m.pack_block(SOURCE, 1, 0, rng.sample(messages, 3)))
    packets = [
        bytes(checksummed(block[8:], port=2)),
        ip_packet(block, options=bytes(rng.choice((0, 4)))),
        ip_packet(block[:32], fragment=0x2000),
        ip_packet(block[32:], fragment=4),
    ]
    rng.shuffle(packets)
    timed = [(NOON + rng.choice((0, 0, 0, 1000, -3 * SECOND, 3 * SECOND)), packet) for packet in packets]
    frames, (link, header) = [(ts, ethernet(packet)) for ts, packet in timed], rng.choice(list(LINK_HEADERS.items()))
    order, digits = rng.choice("<>"), rng.choice((6, 9))
    old, new = pcap(frames, order, digits), pcapng(frames, order, digits)
    linked = pcap([(ts, header + packet) for ts, packet in timed], order, digits, link)
    return [old, new, linked, old + new, _rare_blocks(order, frames[0][1])]


def _rare_blocks(order: str, frame: bytes) -> bytes:
    """An interface with binary ticks and an offset, and the two older kinds of packet."""

    def block(kind: int, layout: str, *fields: int, tail: bytes = b"") -> bytes:
        body = struct.pack(order + layout, *fields) + tail + bytes(-len(tail) % 4)
        return struct.pack(f"{order}II", kind, len(body) + 12) + body + struct.pack(f"{order}I", len(body) + 12)

    return (
        block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)
        + block(1, "H6xHHB3xHHq", 1, 9, 1, 0x8A, 14, 8, NOON // SECOND)
        + block(2, "H2x4I", 0, 0, 5, len(frame), len(frame), tail=frame)
        + block(3, "I", len(frame), tail=frame)
    )
