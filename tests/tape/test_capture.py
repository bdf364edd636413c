import gzip
import os
import random
import struct
import tracemalloc

import pytest
import zstandard

from fh.errors import Error
from fh.tape.capture import datagrams, ordering
from fh.tape.capture.datagrams import read_batches, read_datagrams
from tests.support.captures import ETHERNET, checksummed, ethernet, ip_packet, pcap, pcapng, udp, word_sum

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


MS = 10**6


def numbered(numbers, port=1, every=MS):
    return [(TS + n * every, ethernet(ip_packet(udp(b"%06d" % n, port)))) for n in numbers]


def numbers_in(datagrams):
    return [int(datagram.payload) for datagram in datagrams]


@pytest.fixture
def play(tmp_path, monkeypatch):
    """The numbers in the batches of some files, which are looked at only once all are read."""
    monkeypatch.setattr(datagrams, "CHUNK_BYTES", 3001)

    def play(*files, paths=None, on_progress=None):
        for number, data in enumerate(files):
            (tmp_path / f"day{number}").write_bytes(data)
        batches = list(read_batches(paths or [tmp_path], on_progress))
        assert all(len(batch.rows) for batch in batches)
        return [int(data[at : at + size].tobytes()) for data, rows in batches for _, _, at, size in rows.tolist()]

    return play


@pytest.mark.parametrize("compress", [gzip.compress, zstandard.compress])
def test_a_cut_is_reported_though_it_falls_between_packets(read, caplog, compress):
    assert numbers_in(read(compress(pcapng(numbered([1]))) + compress(pcapng(numbered([2])))[:9])) == [1]
    assert "cut off" in caplog.text


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("compress", [bytes, gzip.compress, zstandard.compress])
def test_a_file_joined_to_one_that_was_cut_off_is_whole(read, caplog, container, compress):
    first, second = (compress(container(numbered(range(n, n + 500)))) for n in (0, 500))
    found = [datagram.payload for datagram in read(first[:-23] + second)]
    assert found[-500:] == [b"%06d" % n for n in range(500, 1000)]
    assert "damaged" in caplog.text


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("fill", [bytes, random.Random(1).randbytes, lambda size: b"\xff" * size])
def test_a_bad_sector_costs_only_the_packets_in_it(play, caplog, container, fill):
    data = container(numbered(range(200)))
    for at in range(2900, 2980, 7):
        caplog.clear()
        found = play(data[:at] + fill(512) + data[at + 512 :])
        lost = sorted(set(range(200)) - set(found))
        assert found == [*range(lost[0]), *range(lost[-1] + 1, 200)]
        assert len(lost) <= 10
        assert "damaged" in caplog.text


def test_a_packet_before_damage_is_kept_if_its_checksum_vouches_for_it(read):
    data = bytearray(pcap([(TS, ethernet(checksummed(b"%d" % n))) for n in range(5)]))
    data[24 + 2 * 59 + 11] = 0xFF  # the third record's size
    assert numbers_in(read(data)) == [0, 1, 3, 4]


def test_one_wild_time_is_damage(read, caplog):
    frames = numbered(range(4))
    frames[2] = (2 * TS, frames[2][1])
    assert numbers_in(read(pcap(frames))) == [0, 1, 3]
    assert "impossible time" in caplog.text


@pytest.mark.parametrize("victim", [0, 5])
@pytest.mark.parametrize("byte", [8, 15, 19, 23, 28])  # time to live, sender, group, port, payload
def test_a_datagram_with_a_wrong_checksum_is_dropped(read, caplog, victim, byte):
    packets = [checksummed(b"%d" % n) for n in range(10)]
    packets[victim][byte] ^= 2
    assert numbers_in(read(pcap([(TS, ethernet(each)) for each in packets]))) == [n for n in range(10) if n != victim]
    assert "1 datagrams have a wrong checksum" in caplog.text


@pytest.mark.parametrize("senders", [[1], [1, 1, 1], [1, 2, 1, 2]])
@pytest.mark.parametrize("byte", [10, 26])
def test_a_sender_whose_checksums_are_all_wrong_is_kept(read, caplog, senders, byte):
    packets = [checksummed(b"%d" % n, sender=sender) for n, sender in enumerate(senders)]
    for packet in packets:
        packet[byte] ^= packet[15] == 1
    assert len(read(pcap([(TS, ethernet(each)) for each in packets]))) == len(senders)
    assert "offload" in caplog.text


def test_right_checksums_pass_at_every_length(read, caplog):
    payloads = [random.Random(size).randbytes(size) for size in range(40)] + [b"\xff" * 65507]
    assert [each.payload for each in read(pcap([(TS, ethernet(checksummed(each))) for each in payloads]))] == payloads
    assert not caplog.text


def test_checksums_that_are_absent_or_left_to_the_card_pass_in_silence(read, caplog):
    packets = [checksummed(b"%d" % n) for n in range(3)]
    packets[1][26:28] = bytes(2)
    packets[2][26:28] = word_sum(b"\0\x11" + packets[2][24:26] + packets[2][12:20]).to_bytes(2)
    assert numbers_in(read(pcap([(TS, ethernet(each)) for each in packets]))) == [0, 1, 2]
    assert not caplog.text


@pytest.mark.parametrize(("orphan", "wait"), [(0, 0), (0, 1000 * MS), (1, 1000 * MS)])
def test_an_orphan_fragment_is_not_spliced_into_a_later_datagram(read, caplog, orphan, wait):
    old, new = (
        [ethernet(ip_packet(whole[:16], fragment=0x2000)), ethernet(ip_packet(whole[16:], fragment=2))]
        for whole in (udp(b"1" * 16), udp(b"2" * 16))
    )
    assert numbers_in(read(pcap([(TS, old[orphan]), *((TS + wait, each) for each in new)]))) == [int("2" * 16)]
    assert "1 datagrams lack an IP fragment" in caplog.text


def in_runs(count, length):
    """Even numbers to one port and odd ones to another, each written `length` milliseconds at a time."""
    order = sorted(range(count), key=lambda n: (n // length, n % 2))
    return [frame for n in order for frame in numbered([n], port=n % 2)]


@pytest.mark.parametrize("length", [10, 250, 1900])
def test_interfaces_written_in_runs_come_in_the_order_of_time(play, caplog, length):
    assert play(pcapng(in_runs(6000, length))) == list(range(6000))
    assert not caplog.text


@pytest.mark.parametrize(("length", "window_bytes"), [(3000, 1 << 20), (1000, 6000)])
def test_runs_beyond_the_window_lose_nothing_and_are_reported(play, caplog, monkeypatch, length, window_bytes):
    monkeypatch.setattr(ordering, "WINDOW_BYTES", window_bytes)
    found = play(pcap(in_runs(6000, length)))
    assert sorted(found, key=lambda n: n % 2) == [*range(0, 6000, 2), *range(1, 6000, 2)]
    assert "out of time order" in caplog.text


@pytest.mark.parametrize("step", [500 * MS, 3_600_000 * MS])
def test_a_clock_that_steps_back_changes_no_order(play, caplog, step):
    frames = [(ts - step * (n >= 700), frame) for n, (ts, frame) in enumerate(in_runs(1500, 100))]
    assert play(pcap(frames)) == list(range(1500))
    assert caplog.text.count("the clock steps back") == 1


def test_jitter_does_not_reorder_a_line(play, caplog):
    frames = numbered(range(100), every=1000)
    assert play(pcap([(ts - 5000 * (n % 2), frame) for n, (ts, frame) in enumerate(frames)])) == list(range(100))
    assert not caplog.text


def test_a_folder_of_rotated_files_in_any_format_with_one_for_each_line(play, caplog):
    parts = [range(2000, 3000), range(0, 2000, 2), range(1, 900, 2), range(901, 2000, 2), []]
    writers = [pcap, pcapng, lambda f: gzip.compress(pcap(f)), lambda f: zstandard.compress(pcapng(f)), pcap]
    files = [write(numbered(part)) for write, part in zip(writers, parts, strict=True)]
    progress = []
    assert play(*files, b"notes on the day", on_progress=progress.append) == list(range(3000))
    assert "day5 is not a pcap" in caplog.text
    assert progress == sorted(progress)
    assert progress[0] < 0.9 < progress[-1] <= 1


def test_pcaps_joined_with_cat(play, caplog):
    parts = [numbered(range(n, n + 100)) for n in range(0, 400, 100)]
    joined = pcap(parts[0]) + pcap(parts[1], order=">", digits=6) + pcapng(parts[2]) + pcap([]) + pcap(parts[3])
    assert play(joined) == list(range(400))
    assert not caplog.text


def test_a_pipe_and_a_file_that_is_named_twice_are_read_once(play, tmp_path):
    reader, writer = os.pipe()
    os.write(writer, pcap(numbered([0, 2])))
    os.close(writer)
    paths = [tmp_path / "day0", tmp_path, tmp_path / f"/dev/fd/{reader}"]
    assert play(pcap(numbered([1, 3])), paths=paths) == [0, 1, 2, 3]
    os.close(reader)


def test_a_named_file_or_a_folder_with_no_capture_is_refused(play, tmp_path):
    with pytest.raises(Error, match="holds no captures"):
        play()
    with pytest.raises(Error, match="day1 is not a pcap"):
        play(pcap([]), b"notes", paths=[tmp_path / "day0", tmp_path / "day1"])


def test_batches_take_no_more_memory_than_the_window(tmp_path):
    frame = ethernet(ip_packet(udp(bytes(1000))))
    (tmp_path / "big").write_bytes(pcap([(TS + n * 10 * MS, frame) for n in range(20_000)]))
    tracemalloc.start()
    count = sum(len(batch.rows) for batch in read_batches([tmp_path / "big"]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 20_000
    assert peak < 6 << 20
