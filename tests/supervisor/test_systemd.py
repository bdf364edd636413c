import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from fh.process import logs
from fh.process.notify import Notifier
from fh.sim.host import free_address
from tests.support.citrius import served_tables
from tests.support.processes import require

UNITS = sorted((Path(__file__).parents[2] / "systemd").glob("*.service"))
READ_AS = """
import os, sys, fh.api  # now, as the other user may not be able to read this Python
os.setgroups([int(sys.argv[2])]); os.setgid(64001); os.setuid(64001)
try:
    with fh.attach(sys.argv[1]) as market:
        print("read", len(market["depth"].books()))
    os.open(f"/dev/shm/fh.{sys.argv[1]}.depth", os.O_RDWR)
except (fh.Error, OSError) as error:
    print(error)
"""


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_units_verify_and_are_hardened(unit):
    require(shutil.which("systemd-analyze"), "systemd is not installed")
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    scored = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", "--threshold=30", unit], capture_output=True
    )
    assert scored.returncode == 0


@pytest.mark.parametrize("abstract", [False, True])
def test_the_notify_protocol(write_config, run, tmp_path, name, abstract):
    address = f"@{name}" if abstract else str(tmp_path / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0", abstract))
        manager.settimeout(30)

        def expect(start):
            while not manager.recv(4096).decode().startswith(start):
                pass

        environment = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "4000000"}
        instance = run(write_config(served_tables(free_address())), env=environment)
        for message in ("READY=1", "STATUS=depth stale", "WATCHDOG=1"):
            expect(message)
        instance.process.send_signal(signal.SIGHUP)
        expect("RELOADING=1")
        expect("READY=1")
        instance.process.terminate()
        expect("STOPPING=1")
        assert instance.process.wait(30) == 0


def test_notices_that_systemd_has_no_room_for_are_sent_later_and_in_order(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", address := str(tmp_path / "notify"))
    notifier, heard = Notifier(), []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
        manager.bind(address)
        for number in range(int(Path("/proc/sys/net/unix/max_dgram_qlen").read_text()) + 2):
            notifier.send(f"STATUS={number}")
        for notice in ("READY=1", "RELOADING=1", "READY=1", "STATUS=" + "x" * 5000):
            notifier.send(notice)
        with suppress(BlockingIOError):
            while True:
                heard.append(manager.recv(8192))
                notifier.pat_watchdog()
    assert heard[-3:] == [b"RELOADING=1", b"READY=1", b"STATUS=".ljust(4096, b"x")]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can run these")
def test_the_group_can_read_and_not_write_and_others_are_refused(write_config, run, name):
    run(write_config(served_tables(free_address())), group=64000)

    def read_as(group):
        return subprocess.run([sys.executable, "-c", READ_AS, name, group], capture_output=True, text=True).stdout

    assert read_as("64000").startswith("read 0\n[Errno 13] Permission denied")
    assert read_as("64002") == f"no permission to read /dev/shm/fh.{name}: join the group 64000\n"


def test_journal_lines_have_a_priority_and_vendor_text_cannot_forge_one(tmp_path):
    script = (
        "import logging, fh.process.logs as logs; logs.configure('x'); logging.warning('said %s', 'a\\n<3>b\\x1b[2J')"
    )
    with (tmp_path / "journal").open("w") as journal:
        status = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino}"}
        subprocess.run([sys.executable, "-c", script], stderr=journal, env=environment, check=True)
    assert (tmp_path / "journal").read_text() == "<4>x: said a\\n<3>b\\x1b[2J\n"


def test_a_flood_of_one_kind_is_cut_short_and_counted(monkeypatch):
    limit, records = logs.RateLimit(), [logging.makeLogRecord({"msg": "gap %d"}) for _ in range(101)]
    assert sum(map(limit.filter, records[:100])) == logs.BURST
    assert limit.filter(logging.makeLogRecord({"msg": "other"}))
    monkeypatch.setattr(logs, "WINDOW_SECONDS", 0)
    assert limit.filter(records[100])
    assert records[100].held_back == 100 - logs.BURST
