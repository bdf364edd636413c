import json
import random
import subprocess
from pathlib import Path

from fh.citrius.wire import messages as m
from tests.support.books import read_json_lines, shown
from tests.support.captures import capture_of, decode_capture, ethernet, ip_packet, pcap, udp
from tests.support.citrius import DAY, NOON, SOURCE, START, add, describe, trade
from tests.support.processes import FH, command, json_lines, refusal


def block(seq, *messages):
    return m.pack_block(SOURCE, seq, 0, messages)


def test_a_nasdaq_day_gives_every_one_of_the_data_vendors_books(vectors):
    updates = json_lines("replay", vectors / "arl.pcap.gz", "--depth", 10, "--print", "updates")
    assert list(map(shown, updates)) == read_json_lines(vectors / "arl.updates.jsonl.gz")
    assert (len(updates), {update["state"] for update in updates}) == (3214, {"live"})
    assert json_lines("replay", vectors / "arl.pcap.gz")[0]["volume"] == "1341"


def test_a_deep_futures_book(vectors):
    books = json_lines("replay", vectors / "es.pcap.gz", "--print", "books")
    assert list(map(shown, books)) == read_json_lines(vectors / "es.final.jsonl")


def test_each_way_that_the_nbbo_moves(vectors):
    updates = json_lines("replay", vectors / "nbbo.pcap", "--print", "updates")
    assert [shown(update, 2) for update in updates] == read_json_lines(vectors / "nbbo.updates.jsonl")


def test_decode_names_every_field(vectors, tmp_path):
    rows = read_json_lines(vectors / "citrius-messages.jsonl")
    capture = capture_of(
        tmp_path / "c", [(53, b"dns"), (1, block(1, *(bytes.fromhex(row["hex"]) for row in rows))), (1, b"x")]
    )
    *decoded, last = json_lines("decode", capture)
    assert [(row["name"], row["fields"]) for row in decoded] == [(row["name"], row["fields"]) for row in rows]
    assert last["name"] == "malformed"


def test_decode_prints_what_the_layouts_say_of_any_bytes(tmp_path):
    rng = random.Random(1)

    def message():
        kind = rng.choice([*m.MESSAGES.values(), m.TOP, m.TOP, m.Message(200, "unknown")])
        alphabet = rng.choice((range(256), b"\0\0\0\2d", b"AZ \0", b'A"\\\x7f', b"\x88\x80\x08"))
        body = bytes(rng.choices(alphabet, k=max(0, kind.fields.size + rng.choice((0, 0, 0, 15, 30, 30, -1)))))
        return m.HEADER.pack(kind.number, 3 + len(body)) + body

    blocks = [block(rng.choice((1, 2**64 - 1)), *(message() for _ in range(rng.randrange(3)))) for _ in range(3000)]
    blocks += [each[: rng.randrange(len(each))] for each in blocks[:200]]
    blocks.append(block(1, *[m.HEADER.pack(100, m.DAY_END.size) + b"\xff" * m.DAY_END.fields.size] * 255))
    capture = capture_of(tmp_path / "c", [(1, block(1, START)), *((1, each) for each in blocks)])
    expected = [json.dumps(each, default=lambda price: f"{price.normalize():f}") for each in decode_capture(capture)]
    assert command("decode", capture).stdout.splitlines() == expected


def test_decode_merges_several_captures(tmp_path):
    a, b = (capture_of(tmp_path / f"{n}", [(n, block(1, START)), (n, block(2, add(1)))], NOON + n) for n in (1, 2))
    decoded = json_lines("decode", b, a)
    assert [(row["seq"], row["line"][-1]) for row in decoded] == [(1, "1"), (1, "2"), (2, "1"), (2, "2")]


def test_a_hole_at_the_end_loses_no_event_and_is_reported(tmp_path):
    held = [(1, block(seq, *[trade()] * 100)) for seq in range(4, 30_004, 100)]
    result = command(
        "replay", capture_of(tmp_path / "c", [(1, block(1, START, describe())), *held]), "--print", "events"
    )
    kinds = [json.loads(line)["kind"] for line in result.stdout.splitlines()]
    assert (kinds.count("trade"), kinds.count("gap")) == (30_000, 1)
    assert "lost on both lines" in result.stderr


def test_more_than_two_lines_need_a_config(tmp_path, write_config):
    capture = capture_of(tmp_path / "c", [(port, block(1, START, describe(f"S{port}"), add(1))) for port in (1, 2, 3)])
    assert "--config" in refusal("replay", capture)
    lines = '[{ a = "239.1.2.3:1" }, { a = "239.1.2.3:3" }]'
    config = write_config(f'[feeds.x]\nsource = "citrius"\nformat = "depth"\nmax_orders = 9\nlines = {lines}')
    assert [book["symbol"] for book in json_lines("replay", capture, "--config", config)] == ["S1", "S3"]


def test_a_capture_with_nothing_to_replay(tmp_path):
    assert "No such file" in refusal("replay", tmp_path / "c")
    assert "no Citrius datagrams" in refusal("decode", capture_of(tmp_path / "c", [(53, b"dns")]))


def test_a_second_day_under_the_same_source_identifier_is_replayed(tmp_path):
    frames = [
        (ts, ethernet(ip_packet(udp(m.pack_block(SOURCE, seq, ts, messages)))))
        for ts, price in ((NOON, "10"), (NOON + DAY, "11"))
        for seq, messages in enumerate([[START], [describe()], [add(1, price)], *[[trade()]] * 3], 1)
        for _ in "ab"
    ]
    (tmp_path / "c").write_bytes(pcap(frames))
    (book,) = json_lines("replay", tmp_path / "c")
    assert (book["state"], book["bids"], book["volume"]) == ("live", [["11", "100", 1]], "3")


def test_days_that_each_need_a_new_segment_lose_no_event_and_misname_none(tmp_path, write_config):
    frames = [
        (NOON + day * DAY + seq, ethernet(ip_packet(udp(m.pack_block(SOURCE + day, seq, NOON + day * DAY, [each]), 1))))
        for day in range(3)
        for seq, each in enumerate([START, describe(f"A{day}"), describe(f"B{day}", 2), trade(), trade()], 1)
        for _ in "ab"
    ]
    (capture := tmp_path / "c").write_bytes(pcap(frames))
    feed = 'source = "citrius"\nformat = "depth"\nmax_instruments = 2\nmax_orders = 9\nlines = [{ a = "239.1.2.3:1" }]'
    options = "--config", write_config(f"[feeds.x]\n{feed}")
    events = json_lines("replay", capture, "--print", "events", *options)
    assert [event["symbol"] for event in events if event["kind"] == "trade"] == ["A0", "A0", "A1", "A1", "A2", "A2"]
    (report,) = json_lines("latency", capture, "--json", *options)
    assert [moment["symbol"] for moment in report["feeds"]["x"]["worst"]] == ["A0", "A1", "A2"]
    assert "max_instruments" in refusal("export", capture, tmp_path / "out.csv", *options)


def test_output_that_cannot_be_written_is_one_line(tmp_path):
    capture = capture_of(tmp_path / "c", [(1, block(1, START, describe()))])
    with Path("/dev/full").open("w") as full:
        result = subprocess.run([*FH, "decode", capture], stdout=full, stderr=subprocess.PIPE, text=True)
    assert result.returncode != 0
    assert "No space left" in result.stderr
    assert "Traceback" not in result.stderr
