"""Changing one feed while the others trade. The tests ask as `fh reload` does, without the cost of starting it."""

import os
import re
import signal
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import fh
from fh import Kind, Reason, State
from fh.config.loader import load
from fh.errors import ConfigError
from fh.layout import control_segment
from fh.monitor.metrics import MarketCollector
from fh.sim.host import free_address
from fh.sim.vendors import demo_config
from fh.supervisor import changes, release
from fh.supervisor.control import Request, ask
from ringbuf import files
from tests.support.books import drain
from tests.support.citrius import add, served_tables, trade
from tests.support.lines import Line, lines_feed, occupied
from tests.support.processes import FH, PATIENCE, background, command, wait_until
from tests.support.relay import far_table


def reload(name):
    return ask(name, Request("reload"), PATIENCE).lines


def assert_undisturbed(instance, feed, states):
    """`states` is a stream that was made while the feed was live."""
    assert (drain(states), instance.report(feed)["generation"]) == ([], 1)


def test_readers_follow_feeds_that_come_and_go_and_the_others_notice_nothing(write_config, run, name, tmp_path):
    steady, moving = free_address(), free_address()
    instance = run(write_config(lines_feed("steady", steady) + lines_feed("old", moving)))
    market = instance.market
    Line(steady).open(market["steady"])
    old_book = Line(moving).open(market["old"])
    states, everything = market.events("steady", kinds=Kind.STATE), market.events()
    with background(*FH, "record", name, tmp_path / "tape", stderr=subprocess.PIPE) as recorder:
        assert "recording to" in recorder.stderr.readline()
        write_config(lines_feed("steady", steady) + lines_feed("new", moving))
        result = command("reload", name, "--dry-run")
        assert (result.stdout, old_book.top().live) == ("old: would be removed\nnew: would be added\n", True)
        assert reload(name) == ["old: removed", "new: added"]

        line = Line(moving)
        with fh.attach(name) as other:
            line.open(other["new"])
        line.send(trade(size=7))
        seen = []
        while not (seen and seen[-1].kind == Kind.TRADE):
            seen.append(everything.get(PATIENCE))
        assert [event.reason for event in seen if event.feed == "old"] == [Reason.REMOVED]
        assert [event.order_id for event in seen if (event.feed, event.kind) == ("new", Kind.ADD)] == [1]
        assert (list(market), "old" in market, market["old"].state) == (["steady", "new"], False, State.STALE)
        assert not old_book.top().live
        assert set(files.names(f"fh.{name}.old")) <= {f"fh.{name}.old.recorder"}  # which is the recorder's to remove
        live = next(family for family in MarketCollector(name).collect() if family.name == "fh_feed_live")
        assert {sample.labels["feed"]: sample.value for sample in live.samples} == {"steady": 1, "new": 1}
        assert "old has been removed" in recorder.stderr.readline()
        assert "recording the new feed new" in recorder.stderr.readline()
        assert files.names(f"fh.{name}.old") == []
    assert fh.read(tmp_path / "tape", feed="new")["size"].to_pylist() == [7]

    write_config(lines_feed("steady", steady) + lines_feed("old", moving, "depth = 3\nmax_orders = 100\n"))
    reload(name)
    Line(moving).open(market["old"])
    assert len(old_book.read()["bid_price"]) == 3
    wait_until(lambda: any(e.feed == "old" and e.kind == Kind.STATE and e.live for e in drain(everything)))
    assert_undisturbed(instance, "steady", states)


def test_a_config_that_is_wrong_or_cannot_start_leaves_the_old_one_in_force(write_config, run, name):
    steady, moving, taken = free_address(), free_address(), free_address()
    instance = run(write_config(lines_feed("steady", steady) + lines_feed("f", moving)))
    Line(steady).open(instance.market["steady"])
    states = instance.market.events("steady", kinds=Kind.STATE)
    assert stat.S_IMODE((files.DIRECTORY / control_segment(name)).stat().st_mode) == 0o600
    for keys, words in (
        ("dept = 3", "feeds.f.dept: unknown key; did you mean depth?"),
        ("cpu = 8000", "feeds.f.cpu: 8000 is not available"),
        ("depth = 1000\nupdate_ring = 134217728", "feeds.f: its new segment needs"),
    ):
        write_config(lines_feed("steady", steady) + lines_feed("f", moving, keys))
        with pytest.raises(ConfigError, match=f"old config keeps running: .*{re.escape(words)}"):
            reload(name)
    write_config(f"x = {'9' * 5000}")
    with pytest.raises(fh.Error, match="old config keeps running"):
        reload(name)
    (path := write_config("")).unlink()
    os.mkfifo(path)
    with pytest.raises(ConfigError, match="not a regular file"):
        reload(name)
    path.unlink()
    for feed, words in (("\udcff", r"has no feed \\udcff"), ("f" * 5000, "too long")):
        with pytest.raises(fh.Error, match=words):
            ask(name, Request("restart", feed), PATIENCE)
    assert instance.report("f")["generation"] == 1

    write_config(
        lines_feed("steady", steady) + 'symbols = ["X"]\n' + lines_feed("f", taken) + lines_feed("extra", moving)
    )
    with occupied(taken), pytest.raises(fh.Error, match=r"old config keeps running: feeds\.f cannot start: cannot li"):
        reload(name)
    assert (list(instance.market), files.names(f"fh.{name}.extra")) == (["steady", "f"], [])
    Line(moving).open(instance.market["f"])

    with ThreadPoolExecutor() as askers:
        wrong = askers.submit(ask, name, Request("restart", "g"), PATIENCE)
        assert ask(name, Request("restart", "f"), PATIENCE).lines == ["f: restarted"]
        assert "has no feed g: it has steady, f" in str(wrong.exception())
    line = Line(moving)
    book = line.open(instance.market["f"])
    line.send(add(2, price="11"))
    wait_until(lambda: book.top().bid == 11)
    assert instance.report("f")["processes"]["receiver"]["restarts"] == 0
    assert_undisturbed(instance, "steady", states)


def test_a_release_that_is_installed_over_the_running_one_is_never_started(
    write_config, run, name, tmp_path, monkeypatch
):
    (metadata := tmp_path / "feedhandler-1.dist-info/METADATA").parent.mkdir()
    metadata.write_text("Name: feedhandler\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    instance = run(write_config(lines_feed("f", address := free_address())))
    book = Line(address).open(instance.market["f"])

    metadata.write_text("Name: feedhandler\nVersion: 2\n")
    for request in (Request("reload"), Request("restart", "f")):
        with pytest.raises(fh.Error, match="has changed from 1 to 2: restart `fh run`"):
            ask(name, request, PATIENCE)
    wait_until(lambda: book.top().live)
    os.kill(instance.pid("f", "receiver"), signal.SIGKILL)
    wait_until(lambda: "has changed from 1 to 2" in str(instance.report("f")["problems"]))
    assert book.why().reason == Reason.START_FAILED


@pytest.mark.filterwarnings("ignore:Implicit None:DeprecationWarning")
@pytest.mark.parametrize("fault", ["missing", "empty", "garbled", "unopenable"])
def test_a_release_that_cannot_be_read_is_not_taken_for_another(fault, tmp_path, monkeypatch):
    (metadata := tmp_path / "feedhandler-1.dist-info/METADATA").parent.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(release, "RUNNING", "1")
    if fault == "unopenable":
        metadata.symlink_to(metadata)
    elif fault != "missing":
        metadata.write_bytes(b"\xff" * (fault == "garbled"))
    release.check_release()

    metadata.unlink(missing_ok=True)
    metadata.write_text("Name: feedhandler\nVersion: 2\n")
    with pytest.raises(fh.Error, match="has changed from 1 to 2"):
        release.check_release()


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ('"AAPL"', '"IBM"', "depth: would change without a restart (symbols)"),
        ("09:30", "09:00", "depth: would change without a restart (hours)"),
        ('password = "demo"', 'password = "hunter2"', "depth: would restart (book_server)"),
        ('"AAPL"]', '"IBM"]\ndepth = 4', "depth: would restart (symbols, depth)"),
        ('format = "depth"', 'format = "DEPTH"  # the same', None),
        ('"AAPL"]', '"AAPL"]\ndepth = 10\nspin = false\nmax_delay = 5', None),
        ('"AAPL"]', '"AAPL"]\ncpu = 0', "depth: would restart (cpu)"),
        ('"AAPL"]', '"AAPL"]\nspin = true', "depth: would restart (spin)"),
        ('"prod.a"', '["prod.a"]', None),
        ('"prod.a"', '"prod.a"\ndepth = 10', "far: would restart (depth)"),
    ],
)
def test_only_what_differs_is_touched(write_config, old, new, line):
    tables = served_tables("127.0.0.1:1", 'symbols = ["AAPL"]\nhours = { zone = "UTC", open = ["Mon 09:30-16:00"] }')
    tables += lines_feed("other", "127.0.0.1:2") + far_table("far", "prod.a", ["nats://127.0.0.1:3"])
    found = changes.compare(load(write_config(tables)), load(write_config(tables.replace(old, new, 1))))
    assert [change.describe(feed, is_done=False) for feed, change in found.items()] == ([line] if line else [])


def test_each_source_gives_one_book_again_and_citrius_takes_new_symbols(tmp_path, simulate, run, name):
    (config := tmp_path / "demo.toml").write_text(tables := demo_config(name))
    venue, instance = simulate(config, rate=100), run(config)
    for feed in instance.market.values():
        venue.assert_right(feed)
        states, symbol = instance.market.events(feed.name, kinds=Kind.STATE), feed.symbol(0)
        ask(name, Request("resync", feed.name, symbol), PATIENCE)
        first = states.get(PATIENCE)
        assert (first.symbol, first.reason) == (symbol, Reason.REQUESTED)
        venue.assert_right(feed)
        disturbed = {event.symbol for event in drain(states) if event.state != State.LIVE} - {symbol}
        assert not disturbed or instance.report(feed.name)["source"] in ("lightspeed", "bo")
        with pytest.raises(fh.Error, match="NOPE cannot be asked for again"):
            ask(name, Request("resync", feed.name, "NOPE"), PATIENCE)

    feed, states = instance.market["nasdaq"], instance.market.events({"nasdaq": "AAPL"}, kinds=Kind.STATE)
    for symbols, is_live in ((["AAPL"], False), (["AAPL", "MSFT"], True)):
        config.write_text(tables.replace('format = "depth"', f'format = "depth"\nsymbols = {symbols}'))
        assert reload(name) == ["nasdaq: changed without a restart (symbols)"]
        assert is_live or feed.book("MSFT").why().reason == Reason.UNLISTED
        wait_until(lambda is_live=is_live: feed.book("MSFT").top().live == is_live)
    assert_undisturbed(instance, "nasdaq", states)
