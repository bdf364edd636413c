"""Real processes and sockets, for tests."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from tempfile import NamedTemporaryFile

import psutil
import pytest

import fh
from fh.config import loader
from fh.reader.report import market_report
from fh.reader.roster import open_instance
from fh.sim.check import differences
from fh.sim.host import Host
from fh.sim.vendors import build_venues
from fh.sim.venue import Plan
from ringbuf.segment import SegmentMissing
from tests.support.forks import Forked

FH = (sys.executable, "-m", "fh")
PATIENCE = 30
SMALL = "max_instruments = 256\nmax_orders = 20_000\nmax_levels = 5000\nevent_ring = 16384\nupdate_ring = 8192\n"


def wait_until(condition, explain=lambda: ""):
    """Returns the condition's first true value."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < PATIENCE, f"gave up waiting: {explain()}"
        time.sleep(min(0.002 + waited / 50, 0.01))  # a long wait leaves the CPU to what it waits for
    return value


def command(*arguments, **options):
    """Forked, which is quick, unless there are `options` for Popen."""
    if options:
        return subprocess.run([*FH, *map(str, arguments)], capture_output=True, text=True, timeout=90, **options)
    with NamedTemporaryFile("r") as stdout, NamedTemporaryFile("r") as stderr:
        status = Forked(arguments, stdout.name, stderr.name).wait(90)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


@contextmanager
def background(*arguments, **options):
    """A process that is ended, politely, when the block ends."""
    with subprocess.Popen(list(map(str, arguments)), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def forked(*arguments):
    """An `fh` command in the `background`."""
    process = Forked(arguments, os.devnull, os.devnull)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(PATIENCE)


def namespaces_allowed(flag):
    return bool(shutil.which("unshare")) and subprocess.run(["unshare", flag, "true"]).returncode == 0


def require(condition, reason):
    """Skip the test, except in CI, which must have everything."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def json_lines(*arguments):
    result = command(*arguments)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def refusal(*arguments, **options):
    """The one line with which a command fails."""
    result = command(*arguments, **options)
    assert result.returncode != 0
    (line,) = result.stderr.splitlines()
    return line


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


class Instance:
    """`fh run`, with a reader attached."""

    def __init__(self, config, *, forked=False, constants=None, **options):
        self.name = loader.load(config, check_secrets=False).name
        self._log = config.with_suffix(".log")
        with self._log.open("a") as log:
            if forked and not options:
                self.process = Forked(["run", config], os.devnull, log.name, constants)
            else:
                self.process = subprocess.Popen([*FH, "run", config], stderr=log, **options)
        try:
            self.market = wait_until(self._attach, lambda: self.log)
        except BaseException:
            self.stop()
            raise

    def _attach(self):
        assert self.process.poll() is None, self.log
        with suppress(SegmentMissing, fh.NotRunning):
            open_instance(self.name).close()  # `attach` would search for other instances to name in its error
            return fh.attach(self.name)

    @property
    def log(self):
        return self._log.read_text()

    def report(self, feed):
        return market_report(self.market)["feeds"][feed]

    def pid(self, feed, role):
        return wait_until(lambda: self.report(feed)["processes"][role]["pid"])

    def stop(self):
        if self.process.poll() is None:
            psutil.Process(self.process.pid).resume()
            self.process.terminate()
        return self.process.wait(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self.market.close()
        assert "Traceback" not in self.log, self.log


class Simulator:
    def __init__(self, config, **plan):
        self._host = Host(build_venues(loader.load(config), Plan(**plan)))
        self._lock = threading.Lock()
        self._waiting = 0
        self._stopping = False
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def _serve(self):
        with self._host:
            while not self._stopping:
                with self._lock:
                    self._host.turn()
                while self._waiting:  # locks are not fair
                    time.sleep(0)

    @contextmanager
    def venue(self, feed):
        """The venue that serves a feed, held still."""
        self._waiting += 1
        with self._lock:
            self._waiting -= 1
            yield next(venue for venue in self._host.venues if feed in venue.feeds)

    def inject(self, feed, fault, **options):
        with self.venue(feed) as venue:
            venue.inject(fault, time.time(), **options)

    def assert_right(self, feed):
        """Pause trading until a reader's feed is live, with exactly the venue's books."""
        with self.venue(feed.name) as venue:
            venue.trading = False
            books = venue.expected(feed.name)
        assert books
        wait_until(
            lambda: feed.state == fh.State.LIVE and not differences(feed, books), lambda: differences(feed, books)
        )
        assert venue.violations == []
        venue.trading = True

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
