import json
from contextlib import closing

import numpy as np
import pytest

from fh import Flag, Kind, Statistic
from fh.citrius.wire import messages as m
from fh.monitor.hops import hops_between
from fh.monitor.latency import Latencies
from fh.monitor.profile import MAX_PERIODS, Hop, Profile, Window
from fh.process.instance import InstanceSegment
from tests.support.books import Writer, event, private_feed, publish
from tests.support.captures import ethernet, ip_packet, pcap, udp
from tests.support.citrius import MS, NOON, SECOND, SOURCE, START, A, B, describe, started, trade
from tests.support.processes import command, json_lines, refusal
from tests.support.tapes import Tape


def test_the_latency_command(steady, tmp_path):
    (report,) = json_lines("latency", steady.name, "--seconds", 0.7, "--json", "--plot", tmp_path / "plot.png")
    hops = report["feeds"]["depth"]["hops"]
    assert list(hops)[:2] == ["exchange_to_vendor_recv", "vendor_recv_to_vendor_send"]
    assert {"vendor_send_to_kernel", "kernel_to_publish", "publish_to_reader", "line_b_after_a"} <= set(hops)
    assert 24_900 < hops["exchange_to_vendor_recv"]["p50_ns"] < 25_100  # what the simulator stamps
    assert report["feeds"]["depth"]["clock"] == "kernel"
    assert (tmp_path / "plot.png").read_bytes()[:4] == b"\x89PNG"


def test_percentiles_are_good_to_three_digits():
    hop, nanoseconds = Hop(), np.arange(1, 1_000_001) * 37
    hop.add(nanoseconds)
    for key, percentile in (("p50_ns", 50), ("p999_ns", 99.9), ("max_ns", 100)):
        assert abs(hop.summary()[key] / np.percentile(nanoseconds, percentile) - 1) < 0.002


def test_a_negative_hop_is_skew_and_snapshots_are_not_latency():
    publisher, feed = private_feed()
    publisher.symbols.add(b"A")
    meter = Latencies(feed)
    publish(publisher, event(Kind.TRADE, ts_event=9000, ts_recv=2000))
    publish(publisher, event(Kind.TRADE, ts_event=1, ts_recv=2000, flags=Flag.SNAPSHOT))
    publisher.flush()
    meter.poll()
    hop = meter.report()["hops"]["exchange_to_kernel"]
    assert (hop["count"], hop["negative"], hop["skew_ns"]) == (0, 1, 7000)


def test_line_a_against_line_b():
    rig = started()
    meter = Latencies(rig.feed)
    rig.block(B, 3, trade())
    rig.now += 1000
    rig.block(A, 3, trade())
    assert {name: hop["max_ns"] for name, hop in meter.report()["hops"].items()} == {"line_a_after_b": 2000}


def test_latencies_follow_a_writer_into_a_renewed_segment():
    rig = started()
    meter = Latencies(rig.feed)
    rig.engine.publisher.renew()
    meter.report()
    rig.block(B, 3, trade())
    rig.block(A, 3, trade())
    assert list(meter.report()["hops"]) == ["line_a_after_b"]


def test_a_worst_moment_keeps_its_symbol_when_the_numbers_change():
    publisher, feed = private_feed()
    meter = Latencies(feed)
    for second, symbol in enumerate((b"OLD", b"NEW"), 1):
        publish(publisher, event(Kind.TRADE, publisher.symbols.add(symbol), ts_event=1, ts_recv=second * SECOND))
        publisher.flush()
        meter.poll()
        publisher.renew()
        meter.drain()
    assert [each["symbol"] for each in meter.report()["worst"] if each["hop"] == "exchange_to_kernel"] == ["NEW", "OLD"]


def test_what_came_during_a_digest_is_counted_but_not_timed_to_the_reader():
    publisher, feed = private_feed()
    publisher.symbols.add(b"A")
    meter = Latencies(feed)
    for read in (meter.resume, meter.poll):
        publish(publisher, event(Kind.TRADE, ts_recv=NOON))
        publish(publisher, event(Kind.CLEAR))  # these two are the writer's own
        publish(publisher, event(Kind.STATISTIC, code=Statistic.PARTIAL))
        publisher.flush()
        read()
    hops = meter.report()["hops"]
    assert (
        hops["kernel_to_publish"]["count"],
        sum(hops["publish_to_reader"][key] for key in ("count", "negative")),
    ) == (2, 1)


@pytest.mark.parametrize("width", [MS, SECOND])
def test_a_window_counts_as_a_plain_loop_does_however_it_is_fed(width):
    rng = np.random.default_rng(1)
    arrivals = NOON + (rng.pareto(1.2, 3000) * width / 50).astype(np.int64).cumsum()
    ticks, window = arrivals // (width // 100), Window(width)
    for batch in np.split(arrivals, [1, 2, 700, 701, 2500]):
        window.add(batch)
    counts = [((ticks > tick - 100) & (ticks <= tick)).sum() for tick in ticks]
    assert (window.most, window.ends_at) == (max(counts), (ticks[np.argmax(counts)] + 1) * (width // 100))


def test_a_clock_that_is_set_back_makes_no_peak():
    window = Window(MS)
    for start in (NOON, NOON - 3600 * SECOND):
        window.add(start + np.arange(1000) * MS)
    assert window.most == 1


def test_a_long_run_keeps_every_event_in_few_periods():
    profile = Profile()
    for arrivals in np.split(NOON + np.arange(7200) * SECOND, 12):
        profile.add({"kernel": arrivals, "publish": arrivals + 1000 + (arrivals == NOON + SECOND) * MS}, str)
    periods = profile.report()["over_time"]
    assert [(each["count"], each["max_ns"]) for each in periods] == [(900, MS + 1000), *[(900, 1000)] * 7]
    assert len(periods) <= MAX_PERIODS


def recording(folder, usual):
    """A trade each second on A, and at second 5 a burst of 20 on B, which took a millisecond or more."""
    with Tape(folder, name="lab") as tape:
        for second in range(10):
            waits = [(1, MS + n) for n in range(20)] if second == 5 else [(0, usual + second)]
            for instrument, wait in waits:
                tape.write(second, Kind.TRADE, instrument, ts_event=NOON + second * SECOND - wait, size=1)
    return folder


def test_a_recordings_worst_moments_peaks_bursts_and_periods(tmp_path):
    options = recording(tmp_path, 1000), "--hop", "exchange_to_kernel", "--worst", 2
    report = json_lines("latency", *options, "--json")[0]["feeds"]["lab"]
    assert [tuple(each.values()) for each in report["worst"]] == [
        ("exchange_to_kernel", MS + 19, NOON + 5 * SECOND, "B"),
        ("exchange_to_kernel", 1009, NOON + 9 * SECOND, "A"),
    ]
    assert [peak["per_second"] for peak in report["peaks"].values()] == [20_000, 200, 20]
    assert [(each["from"], each["count"], each["max_ns"]) for each in report["by_burst"]] == [
        (1, 9, 1009),
        (16, 20, MS + 19),
    ]
    assert [each["count"] for each in report["over_time"]] == [1] * 5 + [20] + [1] * 4
    lines = [
        line.split() for line in command("latency", *options, "--start", "2026-12-18T17:00:05").stdout.splitlines()
    ]
    assert ["2026-12-18", "17:00:05.000", "B", "exchange_to_kernel", "1,000"] in lines
    assert ["exchange_to_kernel", "24"] in [line[:2] for line in lines]


def test_a_capture_has_the_vendors_hops_and_its_lines_but_none_of_ours(tmp_path):
    frames = [
        (
            NOON + seq * MS + lag,
            ethernet(ip_packet(udp(m.pack_block(SOURCE, seq, NOON + seq * MS - 300, [each]), port))),
        )
        for seq, each in enumerate([START, describe(), trade(), trade(book_id=9), trade()], 1)
        for port, lag in ((1, 0), (2, 2000))
    ]
    (tmp_path / "c").write_bytes(pcap(frames))
    report = json_lines("latency", tmp_path / "c", "--json")[0]["feeds"]["replay"]
    assert {hop: each["max_ns"] for hop, each in report["hops"].items()} == {
        "vendor_send_to_kernel": 300,
        "line_b_after_a": 2000,
    }
    assert (report["focus"], report["undescribed"], report["worst"][0]["symbol"]) == (
        "vendor_send_to_kernel",
        1,
        "ACME",
    )


def test_two_runs_are_compared_from_their_files_or_their_reports(tmp_path):
    before, after = recording(tmp_path / "before", 1000), recording(tmp_path / "after", 3 * MS)
    (saved := tmp_path / "before.json").write_text(command("latency", before, "--json").stdout)
    (report,) = json_lines("latency", after, "--compare", before, "--json")
    pair = report["compared"]["lab"]["hops"]["exchange_to_kernel"]
    assert (pair["before"]["max_ns"], pair["after"]["max_ns"]) == (MS + 19, 3 * MS + 9)
    (later := tmp_path / "after.json").write_text(json.dumps(report))
    lines = [line.split() for line in command("latency", later, "--compare", saved).stdout.splitlines()]
    assert ["max", "1,000", "3,000", "+200%"] in lines

    (other := tmp_path / "other.json").write_text('{"feeds": {"lab": {"hops": 3}}}')
    for arguments, words in (
        ((saved,), "can only be compared"),
        ((saved, "--compare", other), "is not from `fh latency --json`"),
        ((saved, "--compare", later, "--feed", "x"), "has no report of x"),
        ((before, "--seconds", 1), "--seconds is for a running instance"),
        ((before, "--hop", "kernel_to_exchange"), "in that order"),
        (("no-such-thing",), "no-such-thing is not running"),
        (("no-such-thing", "--end", "2026-12-18"), "are for files"),
        ((tmp_path / "absent.pcap",), "No such file"),
    ):
        assert words in refusal("latency", *arguments)


def test_an_events_hops_do_not_depend_on_the_others_in_its_batch():
    times = {"exchange": np.array([10, 10]), "vendor_send": np.array([0, 13]), "kernel": np.array([20, 20])}
    together, apart = Profile("exchange_to_kernel"), Profile("exchange_to_kernel")
    together.add(times, str)
    for row in (0, 1):
        apart.add({stage: column[row : row + 1] for stage, column in times.items()}, str)
    assert together.report()["hops"] == apart.report()["hops"]
    assert together.report()["hops"]["exchange_to_kernel"]["count"] == 2
    assert [(hop, rows.tolist()) for hop, rows, _ in hops_between(times)][1] == ("exchange_to_kernel", [0])


def test_it_says_when_a_feed_is_not_live_or_a_file_is_missing(name, resources):
    resources.enter_context(closing(InstanceSegment(name, ["feed"], 1))).beat()
    Writer(name).die()
    result = command("latency", name, "--seconds", 0.1)
    assert "No events came." in result.stdout and "the feed's process has died" in result.stderr
    assert refusal("latency", name, "--compare", "none.json") == "fh: none.json: No such file or directory"
