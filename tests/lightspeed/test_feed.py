"""`fh run` against servers on real sockets."""

import gzip
import json
import random
import signal
import socket
from pathlib import Path

import psutil
import pytest

from fh.config import loader
from fh.enums import Kind, State
from fh.errors import ConfigError
from fh.reader.views import book_view
from fh.sim.host import free_address
from fh.sim.lightspeed.venue import Client, LightspeedVenue
from fh.sim.venue import Plan
from tests.support.books import read_json_lines
from tests.support.processes import PATIENCE, SMALL, wait_until


@pytest.fixture
def configure(write_config):
    def configure(**changes):
        keys = {"source": "lightspeed", "address": str(configure.address), "user": "trader", "password": "hunter2"}
        keys |= {"symbols": ["AAPL@INET", "AAPL@ARCA"]} | changes
        return write_config("[feeds.ecn]\n" + SMALL + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()))

    configure.address = free_address()
    return configure


def test_the_recorded_day_comes_through_from_a_server_that_only_sends(vectors, configure, run, resources):
    listener = resources.enter_context(socket.create_server(("127.0.0.1", configure.address.port)))
    listener.settimeout(PATIENCE)
    instance = run(configure(symbols=["ARL@INET"]))
    server = resources.enter_context(listener.accept()[0])
    server.settimeout(PATIENCE)
    server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    heard = resources.enter_context(server.makefile("rb"))
    assert heard.readline().startswith(b"VI|")
    data, rng = gzip.decompress((vectors / "arl.lightspeed.txt.gz").read_bytes()), random.Random(0)
    while data:
        size = rng.choice((1, 3, 40, 1448))
        server.sendall(data[:size])
        data = data[size:]
    flood = b"EX|BATS|OTHER|B|1|1|1\n" * 50_000
    server.sendall(flood + b"_H|123\n" + flood)
    assert heard.readline() == b"SS|ARL|INET\n" and heard.readline().startswith(b"_h|123|")
    wait_until(lambda: instance.market["ecn"].state == State.LIVE)
    book, last = book_view(instance.market["ecn"], "ARL@INET"), read_json_lines(vectors / "arl.updates.jsonl.gz")[-1]
    assert [book[key] for key in ("volume", "bids", "asks")] == ["1341", last["bids"], last["asks"]]


@pytest.mark.parametrize("faults", [list(LightspeedVenue.FAULTS)[n::2] for n in range(2)], ids=", ".join)
def test_the_books_heal_after_each_fault(faults, configure, simulate, run):
    config = configure(idle_timeout=0.5 if "ecn-silent" in faults else 30)
    simulator, feed = simulate(config), run(config).market["ecn"]
    events = feed.events()
    for fault in faults:
        simulator.assert_right(feed)
        events.poll()
        simulator.inject("ecn", fault, seconds=600)
        wait_until(lambda: Kind.CLEAR in events.poll()["kind"])
    simulator.assert_right(feed)


def test_reloads_change_the_symbols_while_imbalances_flow(configure, simulate, run):
    simulator = simulate(configure(), rate=5000)
    instance = run(configure(symbols=["NOSUCH@EDGX", "AAPL@INET"], imbalances=["INET", "ARCA"]))
    feed = instance.market["ecn"]
    wait_until(lambda: feed.book("MSFT@INET", timeout=PATIENCE).status()["imbalance_size"] and feed.state == State.LIVE)
    assert instance.report("ecn")["problems"] == ["NOSUCH@EDGX: the server refused the subscription: Unknown_symbol"]
    for symbols, connections in ((["AAPL@ARCA"], 1), (["AAPL@ARCA", "AAPL@INET"], 2)):
        configure(symbols=symbols, imbalances=["INET", "ARCA"])
        instance.process.send_signal(signal.SIGHUP)
        wait_until(lambda s=symbols: feed.book(s[-1], timeout=PATIENCE).top().state == feed.state == State.LIVE)
        report = instance.report("ecn")
        assert (report["books_live"], report["connections"], report["problems"]) == (len(symbols), connections, [])
    simulator.assert_right(feed)


def test_a_wrong_password_is_not_retried_and_is_shown_nowhere(configure, simulate, run, name):
    simulate(configure(password="other"))
    instance = run(configure())
    wait_until(lambda: "not trying again" in instance.log)
    assert "Invalid_login|***/***" in instance.report("ecn")["problems"][0]
    shown = [instance.log, *psutil.Process(instance.pid("ecn", "session")).cmdline()]
    shown += [path.read_text("latin-1") for path in Path("/dev/shm").glob(f"fh.{name}.*")]
    assert "Invalid_login" in "".join(shown[1:]) and "hunter2" not in "".join(shown)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("symbols", [symbol]) for symbol in ("A|B@INET", "A\n@INET", "AAPL", "AAPL@NYSE", "@INET")),
        *((key, f"hunter2{bad}") for key in ("user", "password") for bad in "|\r\n"),
        ("symbols", []),
        ("imbalances", ["BATS"]),
    ],
)
def test_a_setting_that_cannot_be_sent_is_named(configure, key, value):
    with pytest.raises(ConfigError, match=f"feeds.ecn.{key}") as refusal:
        loader.load(configure(**{key: value}))
    assert "hunter2" not in str(refusal.value) and "\n" not in str(refusal.value)


@pytest.mark.parametrize("line", [b"VI|demo|demo|1", b"SS|AAPL|NYSE", b"SS|AAPL|INET", b"iS|BATS", b"_h|1|1"])
def test_the_simulator_of_the_example_config_objects_to_a_bad_request(line):
    venue = LightspeedVenue(loader.load(Path(__file__).parents[2] / "configs" / "lightspeed.toml").feeds, Plan())
    ((address, engine),) = venue.engines.items()
    Client(engine).on_data(b"VI|demo|demo|1\nSS|AAPL|INET\n" + line + b"\n", 0)
    assert (address.host, len(venue.violations)) == ("127.0.0.1", 1)
