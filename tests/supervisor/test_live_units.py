import json
import socket

import pytest

from fh.citrius.multicast.xdp.attachment import AF_XDP
from fh.sim.nats import find_program
from tests.support.lines import lines_feed
from tests.support.processes import SMALL, background, wait_until
from tests.support.relay import require_nats
from tests.support.systemd import PROJECT, booted

FEED = (
    '[feeds.f]\nsource = "lightspeed"\naddress = "127.0.0.1:9200"\nuser = "demo"\n'
    f'password = {{ file = "${{CREDENTIALS_DIRECTORY}}/secret_vendor" }}\n{SMALL}'
)
WITH_ACCOUNTS = (
    '[feeds.cme]\nsource = "rithmic"\nurl = "ws://127.0.0.1:9201"\nsystem = "Rithmic Test"\nuser = "demo"\n'
    f'password = "demo"\nsymbols = ["ESH7@CME"]\naccounts = ["A"]\naccounts_group = "fh-accounts"\n{SMALL}'
)


@pytest.fixture(scope="module")
def systemd(tmp_path_factory):
    with booted(tmp_path_factory.mktemp("root")) as systemd:
        yield systemd


@pytest.fixture
def configure(systemd, name):
    systemd.write(f"etc/fh/secrets/{name}/vendor", "hunter2")
    (systemd.root / "etc/fh/secrets").chmod(0o700)
    yield lambda keys: systemd.write(f"etc/fh/{name}.toml", f'name = "{name}"\n{FEED}{keys}\n')
    systemd.succeeds("stop", f"fh@{name}", f"fh-record@{name}")


def test_a_reload_succeeds_only_if_it_is_in_force_and_the_recorder_keeps_running(systemd, configure, name):
    handler, recorder = f"fh@{name}", f"fh-record@{name}"
    configure('symbols = ["AAPL@INET"]')
    assert systemd.succeeds("enable", recorder)
    assert systemd.succeeds("start", handler), systemd.log(handler)
    assert systemd.show(handler, "OOMPolicy") == "continue"

    configure('symbols = ["AAPL@INET", "MSFT@INET"]')
    assert systemd.succeeds("reload", handler), systemd.log(handler)
    configure('symbols = ["IBM@INET"]\ndepth = 0')
    assert not systemd.succeeds("reload", handler)
    configure('symbols = ["AAPL@INET", "MSFT@INET"]\ndepth = 3')
    assert systemd.succeeds("reload", handler), systemd.log(handler)
    assert json.loads(systemd.run("fh", "status", name, "--json").stdout)["feeds"]["f"]["depth"] == 3
    books = systemd.run("fh", "book", name, "f", "--json").stdout.splitlines()
    assert [json.loads(book)["symbol"] for book in books] == ["AAPL@INET", "MSFT@INET"]
    assert "feeds.f.depth: expected int >= 1" in systemd.log(handler)
    assert "hunter2" not in systemd.log(handler)
    reader = systemd.run("setpriv", "--reuid=fh-tools", "--regid=fh-readers", "--clear-groups", "fh", "reload", name)
    assert reader.stderr == f"fh: only the user who runs {name}, or root, may reload it\n"

    def await_recording(times):
        wait_until(lambda: systemd.log(recorder).count("recording to") == times, lambda: systemd.log(recorder))

    await_recording(1)
    assert systemd.succeeds("kill", "--signal=KILL", recorder)
    await_recording(2)
    assert systemd.succeeds("stop", handler)
    assert systemd.show(recorder, "ActiveState") == "inactive"
    assert systemd.succeeds("start", handler)
    await_recording(3)


def test_a_wrong_config_is_tried_once_however_often_the_recorder_is(systemd, configure, name):
    configure("dept = 5")
    assert not systemd.succeeds("start", f"fh@{name}", f"fh-record@{name}")
    wait_until(lambda: systemd.log(f"fh-record@{name}").count("is not running") >= 2)
    assert systemd.show(f"fh@{name}", "ExecMainStatus") == "78"
    assert systemd.log(f"fh@{name}").count("unknown key") == 1


def test_both_relays_log_in_and_only_the_one_for_accounts_can_read_them(systemd, configure, name):
    require_nats()
    configure(f'symbols = ["AAPL@INET"]\n{WITH_ACCOUNTS}')
    units = [f"fh-relay@{name}", f"fh-relay-accounts@{name}"]
    for kind in ("relay", "relay-accounts"):
        options = "FH_RELAY_OPTIONS=--server nats://127.0.0.1:4222 --user relay"
        systemd.write(f"etc/fh/{name}.{kind}.env", f"{options}\nFH_RELAY_PASSWORD=hunter2\n")
    with background(*systemd.in_network, find_program(), "-a", "127.0.0.1", "--user", "relay", "--pass", "hunter2"):
        assert systemd.succeeds("enable", *units)
        assert systemd.succeeds("start", f"fh@{name}"), systemd.log(f"fh@{name}")
        for unit in units:
            wait_until(lambda unit=unit: "connected to" in systemd.log(unit), lambda unit=unit: systemd.log(unit))
            assert [systemd.show(unit, fact) for fact in ("ActiveState", "LimitCORE")] == ["active", "0"]
        as_tools = ("setpriv", "--reuid=fh-tools", "--regid=fh-readers", "--init-groups")
        assert "Permission denied" in systemd.run(*as_tools, "head", "-c1", f"/dev/shm/fh.{name}.cme.ledger").stderr
        assert systemd.succeeds("stop", f"fh@{name}")
        assert [systemd.show(unit, "ActiveState") for unit in units] == ["inactive"] * 2
    assert not systemd.run("find", "/dev/shm", "-name", f"fh.{name}*").stdout


def test_the_drop_in_allows_all_that_af_xdp_needs(systemd, configure, name):
    try:
        socket.socket(AF_XDP, socket.SOCK_RAW).close()
    except OSError as error:
        pytest.skip(f"AF_XDP is not allowed here: {error}")
    drop_in = (PROJECT / "systemd/xdp.conf").read_text()
    if systemd.run("prlimit", "--memlock=unlimited", "true").returncode:  # in a container, LimitMEMLOCK is cut down
        drop_in += "CapabilityBoundingSet=CAP_IPC_LOCK\nAmbientCapabilities=CAP_IPC_LOCK\n"
    systemd.write(f"etc/systemd/system/fh@{name}.service.d/xdp.conf", drop_in)
    feed = lines_feed("lab", "127.0.0.1:31001", f'xdp = "generic"\n{SMALL}')
    systemd.write(f"etc/fh/{name}.toml", f'name = "{name}"\n{feed}')
    assert systemd.succeeds("start", f"fh@{name}"), systemd.log(f"fh@{name}")
    assert "xdp" in systemd.run("ip", "link", "show", "lo").stdout
