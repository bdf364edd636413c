"""IPv4 UDP datagrams from captured frames. Other traffic is passed over."""

import itertools
import logging
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fh.errors import Error
from fh.tape.capture.frames import Frame, read_frames

log = logging.getLogger(__name__)

IPV4 = b"\x08\x00"
VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
UDP = 17
MORE_FRAGMENTS, FRAGMENT_OFFSET = 0x2000, 0x1FFF
MAX_UNFINISHED = 256
IP_HEADER = struct.Struct(">BxHHHxB2x4s4s")
UDP_HEADER = struct.Struct(">2xHH2x")

# By link type: where the EtherType is, if there is one, and where the payload begins.
LINKS: dict[int, tuple[int | None, int]] = {
    0: (None, 4),  # BSD loopback
    1: (12, 14),  # Ethernet
    101: (None, 0),  # raw IP
    113: (14, 16),  # Linux cooked
    228: (None, 0),  # raw IPv4
    276: (0, 20),  # Linux cooked, version 2
}


class Datagram(NamedTuple):
    ts: int
    destination: str  # host:port
    payload: bytes


def read_datagrams(path: Path, on_progress: Callable[[float], object] | None = None) -> Iterator[Datagram]:
    fragments = _Fragments()
    unknown_links: set[int] = set()
    any_known = False
    snapped = 0
    for frame in read_frames(path, on_progress):
        if frame.link_type not in LINKS:
            unknown_links.add(frame.link_type)
            continue
        any_known = True
        packet = _ip_packet(frame)
        if len(packet) < IP_HEADER.size:
            continue
        first, size, identity, flags, protocol, sender, receiver = IP_HEADER.unpack_from(packet)
        if first >> 4 != 4 or protocol != UDP:
            continue
        if len(packet) < size:
            snapped += 1
            continue
        body = packet[4 * (first & 15) : size]  # the length drops padding and a capture card's trailer
        if flags & (MORE_FRAGMENTS | FRAGMENT_OFFSET):
            body = fragments.add((sender, receiver, identity), flags, body)
        if len(body) >= UDP_HEADER.size:
            port, length = UDP_HEADER.unpack_from(body)
            yield Datagram(frame.ts, f"{socket.inet_ntoa(receiver)}:{port}", body[UDP_HEADER.size : length])
    if unknown_links and not any_known:
        raise Error(f"{path} has link type {min(unknown_links)}; Ethernet, Linux cooked and raw IP can be read")
    if unknown_links:
        log.warning("%s: frames of link type %d were left out", path, min(unknown_links))
    if snapped:
        log.warning("%s: %d UDP packets were cut short and are left out; capture with `-s 0`", path, snapped)


def _ip_packet(frame: Frame) -> bytes:
    at, start = LINKS[frame.link_type]
    ether_type = IPV4 if at is None else frame.data[at : at + 2]
    while ether_type in VLAN_TAGS:
        ether_type = frame.data[start + 2 : start + 4]
        start += 4
    return frame.data[start:] if ether_type == IPV4 else b""


class _Fragments:
    def __init__(self) -> None:
        self._unfinished: dict[object, dict[int, tuple[bytes, bool]]] = {}

    def add(self, key: object, flags: int, body: bytes) -> bytes:
        """The whole datagram once it is complete, and until then nothing."""
        pieces = self._unfinished.setdefault(key, {})
        pieces[8 * (flags & FRAGMENT_OFFSET)] = (body, bool(flags & MORE_FRAGMENTS))
        whole, more = b"", True
        while more and len(whole) in pieces and pieces[len(whole)][0]:
            piece, more = pieces[len(whole)]
            whole += piece
        if not more:
            del self._unfinished[key]
            return whole
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return b""


ROW = np.dtype([("ts", "i8"), ("destination", "u8"), ("offset", "i8"), ("size", "i8")])  # the address << 16 | the port


class Batch(NamedTuple):
    data: np.ndarray  # bytes
    rows: np.ndarray  # a ROW for each datagram's payload, in the order of time


def destination_text(destination: int) -> str:
    return f"{IPv4Address(destination >> 16)}:{destination & 0xFFFF}"


def read_batches(paths: Sequence[Path], on_progress: Callable[[float], object] | None = None) -> Iterator[Batch]:
    datagrams = itertools.chain.from_iterable(read_datagrams(path, on_progress) for path in paths)
    while some := list(itertools.islice(datagrams, 4096)):
        rows, offset = [], 0
        for ts, destination, payload in some:
            host, _, port = destination.partition(":")
            rows.append((ts, int.from_bytes(socket.inet_aton(host)) << 16 | int(port), offset, len(payload)))
            offset += len(payload)
        yield Batch(np.frombuffer(b"".join(each.payload for each in some), np.uint8), np.array(rows, ROW))
