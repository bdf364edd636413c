"""IPv4 UDP datagrams from captured frames, checked as the kernel would have. Other traffic is passed over."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from cython import address, bint, cast, declare, pointer, sizeof
from cython import int as c_int
from cython.cimports.fh.tape.capture.frames import Frame, Frames
from cython.cimports.fh.tape.capture.packets import (
    ABSENT,
    FLOW_BITS,
    FLOW_PROBES,
    FLOWS,
    FRAGMENT_OFFSET,
    IP_HEADER,
    IPV4,
    JITTER_NS,
    MORE_FRAGMENTS,
    OF_IP,
    OF_UDP,
    RIGHT,
    UDP,
    UDP_HEADER,
    WRONG,
    WRONG_BITS,
    Flow,
    Row,
    folded,
    word_sum,
)
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big32, big64

from fh.tape.capture.fragments import Fragments

ROW = np.dtype([("ts", "i8"), ("destination", "u8"), ("offset", "i8"), ("size", "i8")])  # the address << 16 | the port


class Run(NamedTuple):
    """Some datagrams, and never none."""

    data: np.ndarray
    rows: np.ndarray
    keys: np.ndarray  # times to sort by, which never change the order within a flow
    follows_step: bool = False  # the clock went back just before the first


def udp_verdict(ip: Bytes, udp: Bytes, size: int64_t) -> c_int:
    stated: uint64_t = big16(udp + 6)
    if stated == 0:
        return ABSENT
    pseudo_header: uint64_t = word_sum(ip + 12, 8) + UDP + size
    if folded(pseudo_header + word_sum(udp, size)) == 0xFFFF:
        return RIGHT
    return ABSENT if stated == folded(pseudo_header) else WRONG  # the first is what Linux leaves for a card to finish


def gather(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The payloads of several runs copied into one array, and their rows."""
    rows = np.concatenate([run.rows.view(np.int64) for run in runs]).view(ROW)
    data = np.empty(rows["size"].sum() + 1, np.uint8)
    row: pointer[Row] = cast(pointer[Row], address_of(rows))
    target: pointer[uint8_t] = address_of(data)
    used: int64_t = 0
    for run in runs:
        source: Bytes = address_of(run.data)
        for _ in range(len(run.rows)):
            memcpy(target + used, source + row.offset, row.size)
            row.offset = used
            used += row.size
            row += 1
    return data, rows


class Packets:
    def __init__(self, frames: Frames) -> None:
        self.frames = frames
        self.fragments = Fragments()
        self.unknown_link = -1
        self.has_known_link = False
        self.snapped = self.malformed = self.corrupt = self.excused = self.steps = 0
        self.memory = np.zeros(FLOWS * sizeof(Flow) + 2 * sizeof(int64_t), np.uint8)
        self.flows = cast(pointer[Flow], address_of(self.memory))
        self.right_checksums = cast(pointer[int64_t], self.flows + FLOWS)

    def runs(self) -> Iterator[Run]:
        """All that the frames have been fed, in the file's order."""
        is_full = True
        while is_full:
            room = self.frames.size // 64 + 1
            rows, marks = np.empty(room, ROW), np.empty(room, np.int64)
            is_full = self.fill(rows, marks)
            steps = self.sift()
            data = np.frombuffer(self.frames.chunk + bytes(self.joined), np.uint8)
            for index, (start, end) in enumerate(zip([0, *steps], [*steps, self.count], strict=True)):
                if start < end:
                    yield Run(data, rows[start:end], marks[start:end], index > 0)

    def fill(self, rows: np.ndarray, marks: np.ndarray) -> bool:
        """Whether there was too little room. A row's mark is its flow's key, and a bit for each wrong checksum."""
        self.rows = cast(pointer[Row], address_of(rows))
        self.marks = cast(pointer[uint64_t], address_of(marks))
        self.count, self.joined = 0, bytearray()
        room: int64_t = len(rows)
        frame = declare(Frame)
        while self.count < room and self.frames.read(address(frame)):
            self.add_frame(address(frame))
        return self.count == room

    def ip_offset(self, frame: pointer[Frame]) -> int64_t:
        """-1 if the frame holds no IPv4 header."""
        type_at: int64_t = -1
        start: int64_t = 0
        if frame.link_type == 1:  # Ethernet
            type_at, start = 12, 14
        elif frame.link_type == 113:  # Linux cooked
            type_at, start = 14, 16
        elif frame.link_type == 276:  # Linux cooked, version 2
            type_at, start = 0, 20
        elif frame.link_type == 0:  # BSD loopback
            start = 4
        elif frame.link_type not in (101, 228):  # raw IP
            self.unknown_link = frame.link_type
            return -1
        self.has_known_link = True
        while start + IP_HEADER <= frame.size:
            if type_at < 0 or big16(frame.data + type_at) == IPV4:
                return start
            if big16(frame.data + type_at) not in (0x8100, 0x88A8, 0x9100):  # VLAN tags
                break
            type_at, start = start + 2, start + 4
        return -1

    def add_frame(self, frame: pointer[Frame]) -> c_int:
        start: int64_t = self.ip_offset(frame)
        if start < 0 or frame.data[start] >> 4 != 4 or frame.data[start + 9] != UDP:
            return 0
        ip: Bytes = frame.data + start
        header: int64_t = 4 * (ip[0] & 15)
        size: int64_t = big16(ip + 2)  # which leaves out padding and a capture card's trailer
        if start + size > frame.size:
            self.snapped += not frame.doubtful
        elif not IP_HEADER <= header <= size:
            self.malformed += 1
        else:
            of_ip: c_int = RIGHT if folded(word_sum(ip, header)) == 0xFFFF else WRONG if big16(ip + 10) else ABSENT
            if not big16(ip + 6) & (MORE_FRAGMENTS | FRAGMENT_OFFSET):
                self.add_datagram(frame, ip, ip + header, size - header, ip + header - self.frames.data, of_ip)
            elif not frame.doubtful:
                self.add_fragment(frame, ip, ip + header, size - header, of_ip)
        return 0

    def add_fragment(self, frame: pointer[Frame], ip: Bytes, body: Bytes, size: int64_t, of_ip: c_int) -> c_int:
        key = (frame.interface, big64(ip + 12), big16(ip + 4))
        piece = (body[:size], big16(ip + 6) & MORE_FRAGMENTS != 0)
        offset: int64_t = 8 * (big16(ip + 6) & FRAGMENT_OFFSET)
        whole: bytes
        whole, is_suspect = self.fragments.add(key, frame.ts, self.frames.count, offset, piece, of_ip == WRONG)
        if is_suspect:
            of_ip = WRONG
        if whole and self.add_datagram(frame, ip, whole, len(whole), self.frames.size + len(self.joined), of_ip):
            self.joined += whole  # which will follow the chunk
        return 0

    def add_datagram(
        self, frame: pointer[Frame], ip: Bytes, udp: Bytes, size: int64_t, offset: int64_t, of_ip: c_int
    ) -> bint:
        if size < UDP_HEADER or not UDP_HEADER <= big16(udp + 4) <= size:
            self.malformed += 1
            return False
        size = big16(udp + 4)
        of_udp: c_int = udp_verdict(ip, udp, size)
        if frame.doubtful and of_udp != RIGHT:
            return False
        row: pointer[Row] = self.rows + self.count
        row.ts, row.offset, row.size = frame.ts, offset + UDP_HEADER, size - UDP_HEADER
        row.destination = cast(uint64_t, big32(ip + 16)) << 16 | big16(udp + 2)
        spread: uint64_t = 0x9E3779B97F4A7C15
        key: uint64_t = (row.destination * spread + (frame.interface << 32 | big32(ip + 12))) * spread << 2
        flow: pointer[Flow] = self.flow_of(key)
        flow.datagrams += 1
        flow.wrong_checksums[OF_IP] += of_ip == WRONG
        flow.wrong_checksums[OF_UDP] += of_udp == WRONG
        self.right_checksums[OF_IP] += of_ip == RIGHT
        self.right_checksums[OF_UDP] += of_udp == RIGHT
        self.marks[self.count] = key | (of_ip == WRONG) << OF_IP | (of_udp == WRONG) << OF_UDP
        self.count += 1
        return True

    def flow_of(self, key: uint64_t) -> pointer[Flow]:
        """A new flow takes the place of the quietest near it."""
        home: int64_t = key >> (64 - FLOW_BITS)
        quietest: pointer[Flow] = address(self.flows[home])
        for probe in range(FLOW_PROBES):
            flow: pointer[Flow] = address(self.flows[(home + probe) % FLOWS])
            if flow.key == key:
                return flow
            if flow.datagrams < quietest.datagrams:
                quietest = flow
        memset(quietest, 0, sizeof(Flow))
        quietest.key = key
        return quietest

    def is_corrupt(self, flow: pointer[Flow], mark: uint64_t) -> bint:
        """A checksum that is always wrong in its flow shows offload or rewritten addresses, and not damage."""
        which: c_int
        for which in range(2):
            wrong: int64_t = flow.wrong_checksums[which]
            is_habit: bint = wrong > 10 * (flow.datagrams - wrong) and (wrong > 1 or not self.right_checksums[which])
            if mark >> which & 1 and not is_habit:
                return True
        return False

    def sift(self) -> list[int]:
        """Drop the corrupt rows, and turn the marks into keys. Returns the rows at which the clock stepped back.

        This is a second pass so that a flow's first datagrams are judged with those that follow.
        """
        steps = []
        kept: int64_t = 0
        index: int64_t
        for index in range(self.count):
            wrong: uint64_t = self.marks[index] & WRONG_BITS
            flow: pointer[Flow] = self.flow_of(self.marks[index] - wrong)
            if wrong and self.is_corrupt(flow, wrong):
                self.corrupt += 1
                continue
            self.excused += wrong != 0
            ts: int64_t = self.rows[index].ts
            if ts < flow.latest - JITTER_NS:
                flow.latest = ts
                if flow.steps == self.steps:  # or else another flow has shown this step already
                    steps.append(kept)
                    self.steps += 1
            flow.latest, flow.steps = max(flow.latest, ts), self.steps
            self.rows[kept] = self.rows[index]
            self.marks[kept] = flow.latest
            kept += 1
        self.count = kept
        return steps
