"""Writes capture files."""

import socket
import struct

from fh.citrius.wire.messages import is_block
from fh.tape.capture.datagrams import read_datagrams
from fh.tape.capture.decode import decode_datagram

ETHERNET = 1


def udp(payload, port=31001):
    return struct.pack(">4H", 1, port, 8 + len(payload), 0) + payload


def ip_packet(body, protocol=17, fragment=0, options=b""):
    size = 20 + len(options)
    header = struct.pack(">BxHHHxB6x", 0x40 | size // 4, size + len(body), 7, fragment, protocol)
    return header + socket.inet_aton("239.1.2.3") + options + body


def word_sum(data):
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def checksummed(payload, port=31001, sender=1, network=0):
    """An IP packet with both checksums right, as a bytearray to damage."""
    packet = bytearray(ip_packet(udp(payload, port)))
    packet[12], packet[15] = network, sender
    packet[10:12] = (0xFFFF - word_sum(packet[:20])).to_bytes(2)
    packet[26:28] = (0xFFFF - word_sum(b"\0\x11" + packet[24:26] + packet[12:])).to_bytes(2)
    return packet


def ethernet(packet):
    return bytes(12) + b"\x08\0" + packet


def pcap(frames, order="<", digits=9, link=ETHERNET):
    parts = [struct.pack(f"{order}IHH8xII", 0xA1B23C4D if digits == 9 else 0xA1B2C3D4, 2, 4, 65535, link)]
    for ts, frame in frames:
        seconds, fraction = divmod(ts // 10 ** (9 - digits), 10**digits)
        parts.append(struct.pack(f"{order}4I", seconds, fraction, len(frame), len(frame)) + frame)
    return b"".join(parts)


def pcapng(frames, order="<", digits=9):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    resolution = struct.pack(f"{order}HHB3x", 9, 1, 9) if digits == 9 else b""
    parts = [
        block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(f"{order}H6x", 105)),
        block(1, struct.pack(f"{order}H6x", ETHERNET) + resolution),
        block(5, bytes(12)),
    ]
    for ts, frame in frames:
        high, low = divmod(ts // 10 ** (9 - digits), 2**32)
        parts.append(block(6, struct.pack(f"{order}5I", 1, high, low, len(frame), len(frame)) + frame))
    return b"".join(parts)


def capture_of(path, datagrams, ts=1_797_613_200 * 10**9):
    """From pairs of a port and a payload, a microsecond apart."""
    frames = [(ts + 1000 * n, ethernet(ip_packet(udp(payload, port)))) for n, (port, payload) in enumerate(datagrams)]
    path.write_bytes(pcap(frames))
    return path


def decode_capture(path):
    """Every message of every Citrius datagram, copies included, by the plain decoder."""
    lines = set()
    for ts, destination, payload in read_datagrams(path):
        if destination in lines or is_block(payload):
            lines.add(destination)
            yield from decode_datagram(ts, destination, payload)
