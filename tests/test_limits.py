"""Each parser at its limit, just past it, and far past it. What comes after a refusal is still read."""

import gzip
import struct
import tracemalloc
from contextlib import closing, contextmanager

import msgspec
import pyarrow as pa
import pytest
import zstandard

import fh
from fh.citrius.multicast.xdp.ring import payload_size
from fh.config import loader
from fh.errors import ConfigError
from fh.layout import FORMAT_VERSION, control_segment
from fh.relay import wire
from fh.relay.accounts import receiver as accounts_receiver
from fh.relay.accounts import wire as accounts_wire
from fh.rithmic.connection.framing import MAX_MESSAGE_BYTES, encode
from fh.rithmic.connection.schema import pb
from fh.rithmic.ticker.pushes.protobuf import Push
from fh.supervisor.control import LETTER_BYTES, MAX_LINES, Answer, Control
from fh.tape.capture import fragments
from fh.tape.capture.datagrams import read_datagrams
from fh.tape.recording.files import find_parts
from fh.tape.recording.names import files_of
from fh.tape.recording.survey import Survey
from ringbuf.segment import Segment
from ringbuf.table import Table
from tests.accounts.support import Desk, position
from tests.accounts.test_relay import Link
from tests.rithmic.connection.test_inbox import Client, Ended
from tests.support.captures import checksummed, ethernet, ip_packet, pcap, pcapng, udp
from tests.support.citrius import NOON
from tests.support.tapes import Tape
from tools.fuzz.pushes import DELIMITED, check_against_protobuf, tagged, varint

MIB = 1 << 20
HELLO = (NOON, ethernet(ip_packet(udp(b"hello"))))


@contextmanager
def taking_under(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


# The relay


def batch_of(size):
    return wire.BATCH.pack(wire.MAGIC, wire.VERSION, wire.BATCH_TYPE, *[0] * 9).ljust(size, b"\0")


@pytest.mark.parametrize(
    ("message", "limit", "words"),
    [
        (batch_of, wire.MAX_BYTES, "too long"),
        (lambda count: wire.encode(0, wire.Join(0, symbols=("A",) * count)), wire.MAX_SYMBOLS, "16384.*symbols"),
        (lambda length: wire.encode(0, wire.Join(0, symbols=("A" * length,))), 48, "48.*symbols"),
        (lambda length: wire.encode(0, wire.Refusal("x" * length)), 500, "500.*why"),
    ],
)
def test_a_relay_message_past_a_limit_is_refused_by_name(message, limit, words):
    wire.decode(message(limit))
    for size in (limit + 1, 10 * limit):
        with pytest.raises(wire.Malformed, match=words):
            wire.decode(message(size))


@pytest.mark.parametrize(
    "value",
    [*(code + b"\xff" * 4 for code in (b"\xc6", b"\xdb", b"\xdd", b"\xdf")), b"\x91" * 100_000],
    ids=["bytes", "text", "list", "map", "nesting"],
)
def test_a_relay_message_that_claims_gigabytes_or_nests_without_end_takes_no_memory(value):
    def with_value(fields, key):
        return msgspec.msgpack.encode(fields | {key: None})[:-1] + value

    header = wire.HEADER.pack(wire.MAGIC, wire.VERSION, wire.MESSAGE_TYPE, 0)
    with taking_under(MIB):
        for kind, key in (("Join", "symbols"), ("Piece", "books"), ("Refusal", "why"), ("Fetch", "unknown")):
            with pytest.raises(wire.Malformed):
                wire.decode(header + with_value({"type": kind}, key))
        for kind, key in ((accounts_wire.News, "entries"), (accounts_wire.Want, "accounts")):
            with pytest.raises(wire.Malformed):
                accounts_wire.decode(with_value({}, key), kind)


def test_a_far_host_may_ask_for_only_so_many_accounts():
    def want(count):
        return accounts_wire.decode(
            accounts_wire.encode(accounts_wire.Want(1, 0, 0, 0, ("A",) * count)), accounts_wire.Want
        )

    assert len(want(256).accounts) == 256
    for count in (257, 2560):
        with pytest.raises(wire.Malformed):
            want(count)


def test_account_news_that_never_ends_is_counted_and_the_account_comes_back(name, resources):
    desk = Desk(name, resources, holds="top", max_orders=0, max_levels=0)
    desk.go_live(position(1))
    link = Link(desk).step(2)
    last = accounts_wire.decode(link.sent[-1], accounts_wire.News)
    for number, count, malformed in ((1, accounts_receiver.MAX_HELD, 0), (2, 1, 1)):
        entries = [{"kind": "accountstate", "account": "A"}] * count
        news = msgspec.structs.replace(last, number=last.number + number, is_whole=False, entries=entries)
        link.receiver.on_message(accounts_wire.encode(news), link.now)
        assert link.ledgers.current().counters()["malformed"] == malformed
    assert link.account.reason == fh.Reason.MALFORMED
    assert link.step(10).account.net("ES") == 1


# Rithmic


def test_a_rithmic_message_may_fill_its_limit_whole_or_in_fragments_and_no_more():
    def frame(first_byte, size):
        return bytes([first_byte, 127]) + size.to_bytes(8) + bytes(size)

    client, half = Client(), MAX_MESSAGE_BYTES // 2
    client.inbox.feed(client.greeting + frame(0x82, MAX_MESSAGE_BYTES) + frame(0x02, half) + frame(0x80, half + 1))
    assert list(map(len, client.payloads)) == [MAX_MESSAGE_BYTES] * 2
    with pytest.raises(Ended):
        client.inbox.feed(frame(0x02, half) + frame(0x80, half + 2))
    assert "exceeds limit" in str(client.socket.protocol.parser_exc)


def test_empty_fragments_take_no_memory():
    client = Client()
    client.inbox.feed(client.greeting + b"\x02\0")
    with taking_under(20_000):
        for _ in range(4000):
            client.inbox.feed(b"\0\0")
    client.inbox.feed(b"\x80\x01x")
    assert client.payloads == [b"x"]


def test_the_decoder_reads_long_fields_and_declines_false_lengths_and_nesting():
    push, sound = Push(), encode(pb.OrderBook(symbol="x" * MIB, bid_size=[1] * 100_000), prefixed=False)
    assert check_against_protobuf(push, sound)
    packed = varint(pb.OrderBook.BID_SIZE_FIELD_NUMBER << 3 | DELIMITED)
    for tail in (packed + varint(2**32 - 1), packed + varint(2**63), b"\x0b" * 100_000):
        assert push.read(sound + tail) is None
    assert push.read(sound + tagged(pb.OrderBook.BID_SIZE_FIELD_NUMBER, DELIMITED, b"\2"))["bid_size"][-2:] == [1, 2]


# XDP


@pytest.mark.parametrize("size", [1472, 14_720, 65_507])
def test_a_frame_of_any_size_is_read_and_one_that_claims_a_byte_more_than_it_has_is_not(size):
    frame = ethernet(checksummed(b"\xff" * size))
    assert [payload_size(frame, len(frame) - lacking, False) for lacking in (0, 1)] == [size, -1]


# Captures


@pytest.fixture
def payloads(tmp_path):
    def payloads(data):
        (tmp_path / "capture").write_bytes(data)
        return [datagram.payload for datagram in read_datagrams(tmp_path / "capture")]

    return payloads


@pytest.mark.parametrize("container", [pcap, pcapng])
@pytest.mark.parametrize("claim", [16 * MIB + 1, 160 * MIB, 2**32 - 1])
def test_a_record_that_claims_too_much_costs_only_itself(payloads, caplog, container, claim):
    first = container([HELLO] * 2)
    data = bytearray(container([HELLO] * 5))
    struct.pack_into("<I", data, len(first) + (8 if container is pcap else 4), claim)
    with taking_under(MIB):
        assert len(payloads(data)) >= 3
    assert " is damaged after " in caplog.text


def test_a_record_of_ten_times_the_largest_datagram_is_read(payloads, caplog):
    largest = bytes(65_507)
    frame = ethernet(ip_packet(udp(largest))).ljust(10 * 65_536, b"\0")
    assert (payloads(pcap([(NOON, frame), HELLO]) + pcapng([(NOON, frame)])), caplog.text) == (
        [largest, b"hello", largest],
        "",
    )


@pytest.mark.parametrize(("extra", "is_damage"), [(1022, False), (1023, True), (10_240, True)])
def test_interfaces_past_the_limit_are_reported(payloads, caplog, extra, is_damage):
    head, whole = pcapng([]), pcapng([HELLO])
    assert payloads(whole + struct.pack("<IIH6xI", 1, 20, 1, 20) * extra + whole[len(head) :]) == [b"hello"] * 2
    assert ("one too many" in caplog.text) == is_damage


def test_a_datagram_in_the_smallest_fragments_is_joined_and_a_longer_one_is_reported(payloads, caplog):
    def in_pieces(data):
        starts = range(0, len(data), 8)
        flags = [start // 8 | 0x2000 * (start != starts[-1]) for start in starts]
        return [(NOON, ethernet(ip_packet(data[8 * (flag & 0x1FFF) :][:8], fragment=flag))) for flag in flags]

    whole = udp(bytes(65_527))
    assert payloads(pcap(in_pieces(whole))) == [bytes(65_527)]
    assert payloads(pcap([*in_pieces(whole + b"x"), HELLO])) == [b"hello"]
    assert "1 datagrams lack an IP fragment" in caplog.text


@pytest.mark.parametrize(("waiting", "joined"), [(0, True), (1, False), (9 * fragments.MAX_UNFINISHED, False)])
def test_the_oldest_unfinished_datagram_is_let_go_and_counted(waiting, joined):
    held, whole = fragments.Fragments(), udp(bytes(8))
    for key in range(begun := fragments.MAX_UNFINISHED + waiting):
        held.add(key, 0, 0, 0, (whole[:8], True), False)
    assert held.add(0, 0, 0, 8, (whole[8:], False), False)[0] == whole * joined
    assert held.orphans == begun + (-1 if joined else 1)


@pytest.mark.parametrize(("compress", "most"), [(gzip.compress, 8 * MIB), (zstandard.compress, 160 * MIB)])
def test_a_small_capture_that_expands_is_streamed(payloads, compress, most):
    padding = pcap([(NOON, bytes(60_000))] * 35)
    with taking_under(most):
        assert payloads(compress(padding) * (most // MIB * 2 // 3) + compress(pcap([HELLO]))) == [b"hello"]


# Recordings


@pytest.fixture
def part(tmp_path):
    with Tape(tmp_path, resting=(1,)) as tape:
        tape.add(2, 1)
    return find_parts(tmp_path)[0]


def rewrite(path, change=lambda table: table, compression=None, **facts):
    """As the first release or another tool would write it: with no seals."""
    table = pa.ipc.open_stream(path.read_bytes()).read_all()
    described = msgspec.json.encode(msgspec.json.decode(table.schema.metadata[b"fh"]) | facts)
    table = change(table).replace_schema_metadata({"fh": described})
    with pa.ipc.new_stream(str(path), table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as file:
        file.write_table(table.combine_chunks())


def damage_in(part):
    return " ".join(each["what"] for each in Survey(part.stem.parent).report()["feeds"]["test"]["damage"])


@pytest.mark.parametrize(
    ("facts", "words"),
    [
        ({"depth": 1001}, "is damaged"),
        ({"max_instruments": 2**27 + 1}, "is damaged"),
        ({"max_instruments": -1}, "is damaged"),
        ({"priority": "x"}, "is damaged"),
        ({"max_instruments": 2**27, "depth": 1000}, "MiB to replay"),
        ({"max_orders": 2**50}, "MiB to replay"),
    ],
)
def test_a_recording_that_claims_an_impossible_feed_is_refused(part, facts, words):
    for path in files_of(part.stem):
        rewrite(path, **facts)
    with pytest.raises(fh.Error, match=words):
        fh.replay(part.stem.parent)


@pytest.mark.parametrize(("compression", "rows"), [("lz4", 81_920), ("zstd", 81_920), ("zstd", 300_000)])
def test_a_batch_of_ten_times_the_usual_size_is_read_unless_it_expands_too_far(part, compression, rows):
    def blank(table):
        zeros = [None, pa.py_buffer(bytes(8 * rows))]
        columns = [pa.Array.from_buffers(field.type, rows, zeros) for field in list(table.schema)[1:]]
        return pa.table([pa.nulls(rows, pa.string()), *columns], table.schema.names)

    rewrite(part.path("events"), blank, compression)
    is_read = rows == 81_920
    assert sum(map(len, part.batches("events"))) == rows * is_read
    assert ("claims to expand to" in damage_in(part)) != is_read


@pytest.mark.parametrize("claim", [17 * MIB, 2**32, 2**62])
def test_a_buffer_that_claims_gigabytes_is_not_allocated(part, claim):
    rewrite(path := part.path("events"), compression="lz4")
    data = bytearray(path.read_bytes())
    struct.pack_into("<q", data, data.index(b"\x04\x22\x4d\x18") - 8, claim)
    path.write_bytes(data)
    assert "claims to expand to" in damage_in(part)


@pytest.mark.parametrize("stream", ["start", "orders", "events"])
@pytest.mark.parametrize("new_type", [None, pa.string()])
def test_a_file_without_a_column_is_damaged(part, stream, new_type):
    def change(table):
        rest = table.drop_columns("ts_publish")
        return rest.append_column("ts_publish", table["ts_publish"].cast(new_type)) if new_type else rest

    rewrite(part.path(stream), change)
    assert "lacks the column ts_publish" in damage_in(part)
    with fh.replay(part.stem.parent) as market:
        list(market.steps())


def test_a_file_with_a_time_missing_is_damaged(part):
    def change(table):
        return table.drop_columns("ts_publish").append_column("ts_publish", pa.nulls(len(table), pa.int64()))

    rewrite(part.path("events"), change)
    assert "ts_publish has nulls" in damage_in(part)


# Requests, and the config that a reload reads


def test_a_request_may_fill_its_letter_and_an_answer_is_cut_to_fit(name):
    with closing(Control(name)) as control, Segment.open(control_segment(name), FORMAT_VERSION, writable=True) as ours:

        def ask(number, letter):
            Table(ours, "request").write(0, (number, letter))
            return control.take()

        def answer():
            return msgspec.json.decode(Table(ours, "answer").read(0)["json"], type=Answer)

        form = b'{"action":"restart","feed":"%s"}'
        room = LETTER_BYTES["request"] - len(form % b"")
        for number, letter in enumerate(
            (form % (b"x" * (room + 1)), form % (b"x" * 10 * room), b'{"x":' + b"[" * room)
        ):
            assert (ask(number + 1, letter), answer().error) == (None, "the running release does not know this request")
        assert ask(9, form % (b"x" * room)).feed == "x" * room
        lines = ['"' * 10_000] * 10 * MAX_LINES
        control.answer(Answer(lines, lines, lines[0]))
        assert answer().lines[MAX_LINES:] == ["and 450 more"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a" + ".a" * 63 + " = 1", "unknown key"),
        ("\n[a" + ".a" * 64 + "]", "line 2: a key may have at most 64 dotted parts"),
        ("x = {a" + ' . \'a\'."\\""' * 320 + " = 1}", "at most 64 dotted parts"),
        ("a = " + "[" * 100_000, "not valid TOML"),
        ("a = " + "9" * 100_000, "too many digits"),
        ("\r" * MIB, "name: is missing"),
    ],
    ids=["key", "longer key", "far longer key", "nesting", "number", "line ends"],
)
def test_a_config_past_a_limit_is_refused_by_name(tmp_path, text, words):
    (path := tmp_path / "config.toml").write_bytes(text.encode())
    with pytest.raises(ConfigError, match=words):
        loader.load(path)
