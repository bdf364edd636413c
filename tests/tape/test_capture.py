import gzip
import struct
import tracemalloc

import pytest
import zstandard

from fh.errors import Error
from fh.tape.capture.datagrams import read_datagrams
from tests.support.captures import ETHERNET, ethernet, ip_packet, pcap, pcapng, udp

TS = 1_797_604_200_123_456_000
EXPECTED = [(TS, "239.1.2.3:31001", b"hello")]
PACKET = ip_packet(udp(b"hello"))


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "capture").write_bytes(data)
        return list(read_datagrams(tmp_path / "capture"))

    return read


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("digits", [6, 9])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstandard.compress])
def test_containers(read, container, order, digits, compress):
    assert read(compress(container([(TS, ethernet(PACKET))], order=order, digits=digits))) == EXPECTED


@pytest.mark.parametrize(
    ("link", "frame"),
    [
        (ETHERNET, ethernet(PACKET) + b"a capture card's trailer"),
        (ETHERNET, bytes(12) + b"\x88\xa8\0\1\x81\0\0\2\x08\0" + PACKET),
        (ETHERNET, ethernet(ip_packet(udp(b"hello"), options=bytes(8)))),
        (113, bytes(14) + b"\x08\0" + PACKET),
        (113, bytes(14) + b"\x81\0\0\2\x08\0" + PACKET),
        (276, b"\x08\0" + bytes(18) + PACKET),
        (101, PACKET),
    ],
)
def test_link_layers(read, link, frame):
    assert read(pcap([(TS, frame)], link=link)) == EXPECTED


def test_other_traffic_is_passed_over_and_fragments_are_joined(read):
    whole = udp(b"hello")
    frames = [
        bytes(12) + b"\x08\x06" + bytes(28),
        ethernet(ip_packet(bytes(20), protocol=6)),
        b"\1",
        ethernet(ip_packet(whole[8:], fragment=1)),
        ethernet(ip_packet(whole[:8], fragment=0x2000)),
    ]
    assert read(pcap([(TS, frame) for frame in frames])) == EXPECTED


def test_files_that_were_joined_end_to_end(read):
    little, big = (
        pcapng([(TS, ethernet(PACKET))], order=order, digits=digits) for order, digits in (("<", 6), (">", 9))
    )
    assert read(zstandard.compress(little) + zstandard.compress(big)) == EXPECTED * 2


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstandard.compress])
def test_a_file_that_is_cut_off_gives_what_it_holds(read, caplog, container, compress):
    data = compress(container([(TS + 1000 * n, ethernet(ip_packet(udp(b"%d" % n**3)))) for n in range(10_000)]))
    assert 5000 < len(read(data[: len(data) * 9 // 10 | 1])) < 10_000
    assert "cut off" in caplog.text


def test_packets_cut_by_the_snap_length_are_reported(read, caplog):
    assert read(pcap([(TS, ethernet(PACKET)[:-1])])) == []
    assert "-s 0" in caplog.text


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "is empty"),
        (b"symbol,price\n", "not a pcap"),
        (pcap([]) + struct.pack("<4I", 0, 0, 2**31, 0), "claims 2147483648 bytes"),
        (pcap([(TS, PACKET)], link=105), "link type 105"),
        (gzip.compress(pcap([]), mtime=0)[:10] + b"\xff" * 30, "damaged"),
    ],
)
def test_what_cannot_be_read_is_named(read, data, words):
    with pytest.raises(Error, match=words):
        read(data)


def test_a_capture_is_streamed(tmp_path):
    (tmp_path / "big").write_bytes(gzip.compress(pcap([(TS, ethernet(ip_packet(udp(bytes(1000)))))] * 20_000), 1))
    tracemalloc.start()
    count = sum(1 for _ in read_datagrams(tmp_path / "big"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 20_000
    assert peak < 1 << 20
