"""The frames in pcap and pcapng bytes. Files may be joined end to end, and after damage the next record is sought.

pcap      file header  | magic 4 | version 4 | unused 12 | link type 4 |
          record       | seconds 4 | fraction 4 | size 4 | size on the wire 4 | frame |
pcapng    block        | kind 4 | size 4 | body | size 4 |
          packet body  | interface 4 | ticks 8 | size 4 | size on the wire 4 | frame | options |
"""

import numpy as np
from cython import address, bint, cast, pointer, sizeof
from cython import int as c_int
from cython.cimports.fh.tape.capture.frames import (
    FILE_HEADER,
    FOUND,
    INTERFACE,
    MAX_FOUND_BYTES,
    MAX_INTERFACES,
    MAX_RECORD_BYTES,
    OLD_PACKET,
    PACKET,
    PASSED,
    PCAP_MICROSECONDS,
    PCAP_NANOSECONDS,
    PCAPNG,
    RECORD_HEADER,
    SIMPLE_PACKET,
    STARVED,
    TS_OFFSET,
    TS_RESOLUTION,
    UNKNOWN,
    Frame,
    Interface,
    is_near,
    little32,
)
from cython.cimports.libc.stdint import int64_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big32

SECOND = 10**9
END_OF_TIME = 2**62


def format_at(header: Bytes) -> c_int:
    """Of the file that begins with these twelve bytes, if one does."""
    magic: int64_t = big32(header)
    if magic == 0x0A0D0D0A:
        return PCAPNG if big32(header + 8) in (0x1A2B3C4D, 0x4D3C2B1A) else UNKNOWN
    if header[0] == 0xA1 and header[1] == 0xB2 and big16(header + 4) == 2:
        ending: int64_t = magic & 0xFFFF
    elif header[3] == 0xA1 and header[2] == 0xB2 and big16(header + 4) == 0x200:
        ending = little32(header) & 0xFFFF
    else:
        return UNKNOWN
    return PCAP_MICROSECONDS if ending == 0xC3D4 else PCAP_NANOSECONDS if ending == 0x3C4D else UNKNOWN


def ticks_per_second(resolution: int) -> int:
    return pow(2 if resolution & 0x80 else 10, resolution & 0x7F)


class Frames:
    def __init__(self) -> None:
        self.memory = np.zeros(MAX_INTERFACES * sizeof(Interface), np.uint8)
        self.interfaces = cast(pointer[Interface], address_of(self.memory))
        self.chunk = b""
        self.format = UNKNOWN
        self.at = self.size = self.count = self.damaged_places = self.ts = 0
        self.is_last = self.is_lost = self.is_cut = False
        self.first_damage = self.overhang = ""

    def feed(self, chunk: bytes) -> None:
        """Once `read` has starved. An empty chunk is a break or the end."""
        if self.is_last:
            self.at, self.is_lost, self.overhang = self.size, True, ""
        self.chunk = self.chunk[self.at :] + chunk
        self.data = cast(Bytes, self.chunk)
        self.at, self.size, self.is_last = 0, len(self.chunk), not chunk

    def read(self, frame: pointer[Frame]) -> c_int:
        """FOUND, with a frame that points into `chunk`, or STARVED."""
        step: c_int = PASSED
        while step == PASSED:
            if self.size - self.at < 12:
                self.is_cut |= self.is_last and self.at < self.size and not self.is_lost
                return STARVED
            if self.is_lost:
                step = self.search()
            elif format_at(self.data + self.at) != UNKNOWN:
                step = self.file_header()
            elif self.format == UNKNOWN:
                return STARVED
            else:
                step = self.block(frame) if self.format == PCAPNG else self.record(frame)
        self.count += step == FOUND
        return step

    def u16(self, at: Bytes) -> uint32_t:
        return big16(at) if self.is_big_endian else at[0] | at[1] << 8

    def u32(self, at: Bytes) -> uint32_t:
        return big32(at) if self.is_big_endian else little32(at)

    def file_header(self) -> c_int:
        header: Bytes = self.data + self.at
        self.format = format_at(header)
        self.is_big_endian = header[8] == 0x1A if self.format == PCAPNG else header[0] == 0xA1
        self.seconds, self.interface_count = -1, 0
        if self.format == PCAPNG:
            return self.block(cast(pointer[Frame], 0))  # its kind is not a packet's
        if self.size - self.at < FILE_HEADER:
            return self.wait_for(FILE_HEADER)
        self.link_type = self.u32(header + 20) & 0xFFFF  # the high bits describe a trailer
        self.at += FILE_HEADER
        return PASSED

    def record(self, frame: pointer[Frame]) -> c_int:
        """Nothing in a pcap record vouches for it, so it is judged by the header that follows."""
        header: Bytes = self.data + self.at
        left: int64_t = self.size - self.at
        if left < RECORD_HEADER:
            return self.wait_for(RECORD_HEADER)
        seconds: int64_t = self.u32(header)
        size: int64_t = self.u32(header + 8)
        if not self.is_record(header, self.seconds):
            return self.lose_place(f"a record claims {size} bytes at second {seconds}")
        span: int64_t = RECORD_HEADER + size
        is_followed: bint = left >= span + RECORD_HEADER
        if left < span or not (is_followed or self.is_last):
            return self.wait_for(span)
        unit_ns: int64_t = 1000 if self.format == PCAP_MICROSECONDS else 1
        frame.ts = seconds * 1_000_000_000 + unit_ns * self.u32(header + 4)
        frame.data, frame.size = header + RECORD_HEADER, size
        frame.link_type, frame.interface = self.link_type, 0
        frame.doubtful = is_followed and not self.is_record(header + span, seconds) and not format_at(header + span)
        if frame.doubtful:
            self.lose_place("a record is not followed by another")
            return FOUND
        self.at += span
        if is_followed and not is_near(seconds, self.seconds) and is_near(self.u32(header + span), self.seconds):
            return self.note_damage("a packet has an impossible time")
        self.seconds = seconds
        return FOUND

    def is_record(self, header: Bytes, seconds: int64_t) -> bint:
        size: int64_t = self.u32(header + 8)
        fraction: int64_t = self.u32(header + 4)
        if size > MAX_RECORD_BYTES or fraction > (1_000_000 if self.format == PCAP_MICROSECONDS else 1_000_000_000):
            return False
        if size and size == self.u32(header + 12):
            return True
        return big32(header) != 0 and is_near(self.u32(header), seconds)

    def block(self, frame: pointer[Frame]) -> c_int:
        head: Bytes = self.data + self.at
        kind: int64_t = self.u32(head)
        span: int64_t = self.u32(head + 4)
        if not 12 <= span <= MAX_RECORD_BYTES:
            return self.lose_place(f"a block claims {span} bytes")
        if self.size - self.at < span:
            return self.wait_for(span)
        if self.u32(head + span - 4) != span:
            return self.lose_place("a block's two sizes differ")
        self.at += span
        body: Bytes = head + 8
        size: int64_t = span - 12
        number: int64_t = 0
        if kind == INTERFACE:
            return self.add_interface(body, size)
        if kind not in (PACKET, OLD_PACKET, SIMPLE_PACKET):
            return PASSED
        if size < (4 if kind == SIMPLE_PACKET else 20):
            return self.note_damage(f"a packet's block claims {span} bytes")
        if kind != SIMPLE_PACKET:
            number = self.u32(body) if kind == PACKET else self.u16(body)
        if number >= self.interface_count:
            return self.note_damage("a packet is from an interface that is not described")
        if kind == SIMPLE_PACKET:  # it has no time of its own
            frame.data, frame.size = body + 4, size - 4
        else:
            ticks: uint64_t = cast(uint64_t, self.u32(body + 4)) << 32 | self.u32(body + 8)
            ts: int64_t = self.time_of(address(self.interfaces[number]), ticks)
            if ts < 0:
                return self.note_damage("a packet has an impossible time")
            self.ts = ts
            frame.data, frame.size = body + 20, min(size - 20, cast(int64_t, self.u32(body + 12)))
        frame.ts, frame.doubtful = self.ts, False
        frame.link_type, frame.interface = self.interfaces[number].link_type, number
        return FOUND

    def add_interface(self, body: Bytes, size: int64_t) -> c_int:
        if size < 8 or self.interface_count == MAX_INTERFACES:
            return self.note_damage("an interface's description is too short, or is one too many")
        interface: pointer[Interface] = address(self.interfaces[self.interface_count])
        self.interface_count += 1
        interface.link_type, interface.resolution, interface.offset_seconds = self.u16(body), 6, 0
        at: int64_t = 8
        while at + 4 <= size:
            code: int64_t = self.u16(body + at)
            if code == TS_RESOLUTION and at + 5 <= size:
                interface.resolution = body[at + 4]
            elif code == TS_OFFSET and at + 12 <= size:
                high: uint64_t = self.u32(body + at + (4 if self.is_big_endian else 8))
                interface.offset_seconds = high << 32 | self.u32(body + at + (8 if self.is_big_endian else 4))
            at += 4 + (self.u16(body + at + 2) + 3) // 4 * 4
        tick_ns, remainder = divmod(SECOND, ticks_per_second(interface.resolution))
        interface.tick_ns = 0 if remainder or interface.offset_seconds else tick_ns
        interface.max_ticks = END_OF_TIME // (tick_ns or 1)
        return PASSED

    def time_of(self, interface: pointer[Interface], ticks: uint64_t) -> int64_t:
        """-1 if it is out of range."""
        if interface.tick_ns:
            return cast(int64_t, ticks * interface.tick_ns) if ticks < interface.max_ticks else -1
        ts = SECOND * ticks // ticks_per_second(interface.resolution) + SECOND * interface.offset_seconds
        return ts if 0 <= ts < END_OF_TIME else -1

    def wait_for(self, size: int64_t) -> c_int:
        """A record that hangs over the end was cut off, unless others turn up inside it."""
        if not self.is_last:
            return STARVED
        self.overhang = f"a record claims {size} bytes"
        self.is_cut = self.is_lost = True
        self.at += 1
        return PASSED

    def lose_place(self, reason: str) -> c_int:
        self.is_lost = True
        self.at += 1
        return self.note_damage(reason)

    def note_damage(self, reason: str) -> c_int:
        self.damaged_places += 1
        self.first_damage = self.first_damage or f"after {self.count} packets: {reason}"
        return PASSED

    def search(self) -> c_int:
        """Move on to the next file header, or to a record that what follows it bears out."""
        while self.size - self.at >= RECORD_HEADER:
            head: Bytes = self.data + self.at
            left: int64_t = self.size - self.at
            span: int64_t = self.span_of_candidate(head)
            if span and left < span + RECORD_HEADER and not self.is_last:
                return STARVED
            is_found: bint = format_at(head) != UNKNOWN
            if span and span <= left and not is_found:
                if self.format == PCAPNG:
                    is_found = self.u32(head + span - 4) == span
                elif left < span + RECORD_HEADER:
                    is_found = is_near(self.u32(head), self.seconds)
                else:
                    is_found = self.is_record(head + span, self.u32(head)) or format_at(head + span) != UNKNOWN
            if is_found:
                if self.overhang:
                    self.note_damage(self.overhang)
                    self.is_cut, self.overhang = False, ""
                self.is_lost = False
                return PASSED
            self.at += 1
        return STARVED

    def span_of_candidate(self, head: Bytes) -> int64_t:
        """The bytes in the record that may begin here, or 0."""
        if self.format == PCAPNG:
            kind: int64_t = self.u32(head)
            size: int64_t = self.u32(head + 4)
            is_known: bint = kind in (PACKET, OLD_PACKET, SIMPLE_PACKET, INTERFACE)
            return size if is_known and 16 <= size <= MAX_FOUND_BYTES else 0
        size = self.u32(head + 8)
        if self.format == UNKNOWN or not 0 < size <= self.u32(head + 12) <= MAX_FOUND_BYTES:
            return 0
        return RECORD_HEADER + size if self.is_record(head, self.seconds) else 0
