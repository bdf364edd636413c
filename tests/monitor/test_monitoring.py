import os
import re
import shutil
import subprocess
import urllib.request
from contextlib import suppress
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from fh import Flag, Kind
from fh.monitor.latency import Hop, Latencies
from fh.sim.host import free_address
from tests.support.books import event, private_feed, publish
from tests.support.citrius import A, B, started, trade
from tests.support.processes import FH, background, command, json_lines, require, wait_until


def scrape(address):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"http://{address}/metrics", timeout=10) as reply:
        return [sample for family in text_string_to_metric_families(reply.read().decode()) for sample in family.samples]
    return []


def values(samples, name):
    return [sample.value for sample in samples if sample.name == name]


def test_metrics_show_a_silent_line_and_a_stopped_instance(trading, name, tmp_path):
    instance, venue = trading
    address = free_address()
    (tmp_path / "depth").mkdir()
    os.utime(tmp_path / "depth", (0, 0))
    with background(*FH, "metrics", name, "--address", address, "--recording", tmp_path, stderr=subprocess.DEVNULL):
        samples = wait_until(lambda: scrape(address))
        assert values(samples, "fh_up") == [1]
        alerted = set(re.findall(r"fh_\w+", (Path(__file__).parents[2] / "configs/alerts.yml").read_text()))
        assert alerted <= {sample.name for sample in samples}
        (tmp_path / "depth" / "part").touch()
        assert values(scrape(address), "fh_recording_age_seconds") < [600] < values(samples, "fh_recording_age_seconds")
        venue.inject("depth", "dead-line", seconds=60)
        wait_until(lambda: sum(values(scrape(address), "fh_line_silent")) == 1)
        wait_until(lambda: values(scrape(address), "fh_feed_live") == [1] and "is silent" in instance.log)
        instance.stop()
        assert [sample.name for sample in scrape(address)] == ["fh_up"]


def test_each_alert_fires_on_its_fault_and_none_without():
    require(shutil.which("promtool"), "promtool is not installed")
    tested = subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")])
    assert tested.returncode == 0


def test_status_check_fails_while_anything_is_not_live(trading, name):
    instance, venue = trading
    assert command("status", name, "--check").returncode == 0
    venue.inject("depth", "server-down", seconds=60)
    venue.inject("depth", "upstream-gap")
    wait_until(lambda: instance.report("depth")["state"] == "stale")
    result = command("status", name, "--check")
    assert (result.returncode, result.stderr) == (1, "fh: depth is stale\n")
    assert "problem: not connected: book server" in result.stdout


def test_top_fits_a_small_terminal(trading, name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "24")
    lines = command("top", name, "depth", "MSFT").stdout.splitlines()
    assert len(lines) <= 24
    assert {"depth", "0A", "1B", "MSFT"} <= {line.split()[0] for line in lines if line.strip()}


def test_the_latency_command(trading, name, tmp_path):
    (report,) = json_lines("latency", name, "--seconds", 0.7, "--json", "--plot", tmp_path / "plot.png")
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
