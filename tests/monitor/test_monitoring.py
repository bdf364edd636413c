import json
import os
import re
import shutil
import subprocess
import time
import urllib.request
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

from fh import Kind
from fh.cli import app
from fh.monitor.histograms import HopCollector
from fh.monitor.metrics import MarketCollector
from fh.process.gauge import Gauge
from fh.process.instance import InstanceSegment
from fh.sim.host import free_address
from fh.sim.nats import NatsServer
from tests.support.books import Writer
from tests.support.citrius import NOON, SECOND
from tests.support.processes import background, command, forked, require, wait_until
from tests.support.relay import require_nats
from tests.support.tapes import Tape

CONFIGS = Path(__file__).parents[2] / "configs"


def fetch(url):
    """Empty until the server is ready."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(url, timeout=10) as reply:
        return reply.read().decode()
    return ""


def scrape(address):
    families = text_string_to_metric_families(fetch(f"http://{address}/metrics"))
    return [sample for family in families for sample in family.samples]


def values(samples, name):
    return [sample.value for sample in samples if sample.name == name]


def test_metrics_show_a_silent_line_and_a_stopped_instance(trading, name, tmp_path, resources):
    instance, venue = trading
    address = free_address()
    (tmp_path / "depth").mkdir()
    os.utime(tmp_path / "depth", (0, 0))
    for role in ("recorder", "relay"):
        resources.enter_context(closing(Gauge(name, "depth", role))).set(as_of=time.monotonic() - 100, laps=2)
    with forked("metrics", name, "--address", address, "--recording", tmp_path) as exporter:
        samples = wait_until(lambda: scrape(address))
        assert values(samples, "fh_up") == [1]
        alerted = set(re.findall(r"fh_\w+", (CONFIGS / "alerts.yml").read_text()))
        assert alerted <= {sample.name for sample in samples}
        for role in ("recorder", "relay"):
            assert [100] < values(samples, f"fh_{role}_lag_seconds") < [200]
            assert values(samples, f"fh_{role}_laps_total") == [2]
        (tmp_path / "depth" / "part").touch()
        assert values(scrape(address), "fh_recording_age_seconds") < [600] < values(samples, "fh_recording_age_seconds")
        venue.inject("depth", "dead-line", seconds=60)
        wait_until(lambda: sum(values(scrape(address), "fh_line_silent")) == 1)
        wait_until(lambda: values(scrape(address), "fh_feed_live") == [1] and "is silent" in instance.log)
        instance.stop()
        wait_until(lambda: [sample.name for sample in scrape(address)] == ["fh_up"])
        wait_until(lambda: name not in Path(f"/proc/{exporter.pid}/maps").read_text())  # or it would pin the memory


def test_histograms_count_each_event_once_and_follow_a_new_segment(name, resources):
    resources.enter_context(closing(InstanceSegment(name, ["feed"], 1))).beat()
    writer, hops = Writer(name, events=64), HopCollector(name)
    resources.callback(writer.die)

    def after_trades(*waits):
        for wait in waits:
            writer.write(Kind.TRADE, ts_event=SECOND - wait, ts_recv=SECOND)
        hops.read()
        samples = [sample for family in hops.collect() for sample in family.samples]
        ours = (sample for sample in samples if sample.labels.get("hop") != "kernel_to_publish")
        return {sample.labels.get("le", sample.name.removeprefix("fh_latency_")): sample.value for sample in ours}

    assert after_trades(7) == {"skipped_total": 0}  # that was before it attached
    seen = after_trades(1000, 1001, 40_000, -5)
    assert [seen[key] for key in ("1e-06", "2e-06", "2e-05", "5e-05", "+Inf", "negative_total")] == [1, 2, 2, 3, 3, 1]
    assert seen["seconds_sum"] == 42_001e-9
    seen = after_trades(*[1] * 100)
    assert seen["seconds_count"] + seen["skipped_total"] == 103 > seen["seconds_count"]
    writer.publisher.renew()
    writer.publisher.symbols.add(b"A")
    assert after_trades(1)["seconds_count"] == seen["seconds_count"] + 1


def test_a_recorder_says_how_far_behind_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: NOON + 60 * SECOND)
    with Tape(tmp_path, events=1 << 15, updates=1 << 15) as tape:
        tape.recorder.as_of = 0
        for _ in range(20_000):
            tape.publish(0, Kind.TRADE)
        lags = []
        for _ in range(3):
            tape.save()
            lags.append(round((time.monotonic() - tape.recorder.as_of) / 60))
        assert (lags, tape.recorder.laps) == ([1, 0, 0], 0)
        for _ in range(1 << 15):
            tape.publish(0, Kind.TRADE)
        tape.save()
        assert tape.recorder.laps == 1


@pytest.fixture
def scraping(tmp_path, resources):
    """The addresses of a Prometheus and of its one target. Ask for it first, as it waits 5 s before it scrapes."""
    require(shutil.which("prometheus"), "prometheus is not installed")
    prometheus, exporter = free_address(), free_address()
    job = {"job_name": "fh", "scrape_interval": "200ms", "static_configs": [{"targets": [str(exporter)]}]}
    (config := tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    options = f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/data", f"--web.listen-address={prometheus}"
    resources.enter_context(background("prometheus", *options, stderr=subprocess.DEVNULL))
    return prometheus, exporter


def test_every_query_of_the_dashboard_gets_series_from_prometheus(scraping, trading, name, tmp_path, resources):
    require_nats()
    (prometheus, exporter), (_, venue) = scraping, trading
    resources.enter_context(forked("relay", name, "--server", resources.enter_context(NatsServer(tmp_path)).url))
    resources.enter_context(forked("record", name, tmp_path / "tape"))
    resources.enter_context(forked("metrics", name, "--address", exporter))
    venue.inject("depth", "server-down", seconds=600)
    venue.inject("depth", "upstream-gap")

    def series(query):
        for variable, value in (("$name", name), ("$feed", "depth"), ("$__rate_interval", "1m")):
            query = query.replace(variable, value)
        answer = fetch(f"http://{prometheus}/api/v1/query?{urlencode({'query': query})}")
        return [each for each in answer and json.loads(answer)["data"]["result"] if each["value"][1] != "NaN"]

    dashboard = json.loads((CONFIGS / "dashboard.json").read_text())
    targets = [(each["expr"], each["legendFormat"]) for panel in dashboard["panels"] for each in panel["targets"]]
    for variable in dashboard["templating"]["list"][1:]:
        targets.append(re.sub(r"label_values\((.*), (\w+)\)", r"\1|{{\2}}", variable["query"]).split("|"))
    for query, legend in targets:
        found = wait_until(lambda query=query: series(query), lambda query=query: query)
        assert set(re.findall(r"{{(\w+)}}", legend)) <= set(found[0]["metric"]), query
    assert [each["metric"]["reason"] for each in series("fh_books_not_live > 0")] == ["upstream_gap"]


def test_each_alert_fires_on_its_fault_and_none_without():
    require(shutil.which("promtool"), "promtool is not installed")
    tested = subprocess.run(["promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")])
    assert tested.returncode == 0


def test_the_runbook_has_each_alert_under_its_severity_and_commands_that_parse():
    runbook = (CONFIGS.parent / "docs/operations.md").read_text().partition("## Runbook")[2].partition("\n## ")[0]
    alerts = re.findall(r"alert: (\w+).*?severity: (\w+)", (CONFIGS / "alerts.yml").read_text(), re.DOTALL)
    tables = zip(("page", "ticket"), runbook.split("These can wait"), strict=True)
    assert set(alerts) == {(name, kind) for kind, table in tables for name in re.findall(r"\n\| `(\w+)`", table)}
    commands = typer.main.get_command(app).commands
    for name, *words in map(str.split, set(re.findall(r"`fh (\w+ [^`]+)`", runbook))):
        commands[name].make_context(name, words)


def test_status_check_fails_while_anything_is_not_live(trading, name):
    instance, venue = trading
    assert command("status", name, "--check").returncode == 0
    venue.inject("depth", "server-down", seconds=60)
    venue.inject("depth", "upstream-gap")
    wait_until(lambda: instance.report("depth")["state"] == "stale")
    result = command("status", name, "--check")
    assert (result.returncode, result.stderr) == (1, "fh: depth is stale\n")
    assert "problem: not connected: book server" in result.stdout


def test_the_exporter_says_once_why_it_cannot_read_an_instance(name, caplog):
    collector = MarketCollector(name)
    for _ in range(2):
        assert [(each.name, each.value) for family in collector.collect() for each in family.samples] == [("fh_up", 0)]
    (line,) = caplog.messages
    assert line.startswith(f"fh_up is 0: {name} is not running")


def test_status_shows_no_live_book_of_a_dead_writer_and_names_a_line_that_is_down(name, resources):
    resources.enter_context(closing(InstanceSegment(name, ["feed"], 1))).beat()
    writer = Writer(name)
    writer.segment.region("counters")["channels"] = 1
    writer.segment.region("lines")[["address", "down"]][0] = b"127.0.0.1:1", 1
    assert "books: 2 live, 0 syncing, 0 stale" in command("status", name).stdout
    writer.die()
    shown = command("status", name).stdout
    assert "books: 0 live, 0 syncing, 2 stale" in shown and shown.split()[-1] == "down"
