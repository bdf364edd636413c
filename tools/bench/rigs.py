"""The handler set up for measuring: its engine in this process, or the whole of it under `fh run`."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import fh
from fh.book.publisher import Publisher
from fh.citrius.multicast.engine import Engine
from fh.citrius.multicast.receiver import Receiver
from fh.citrius.multicast.sockets import LineSockets
from fh.citrius.multicast.xdp.ports import Ports
from fh.citrius.settings import Channel, CitriusFeed
from fh.config.settings import Address
from fh.layout import FORMAT_VERSION
from fh.reader.report import feed_report
from ringbuf import segment as segments
from ringbuf.segment import Segment
from tools.bench.measure import check
from tools.bench.native import library
from tools.bench.packing import Datagrams

NAME = f"bench-{os.getpid()}"


@contextmanager
def engine_rig(channels: int = 1, **options: object) -> Iterator[tuple[Engine, fh.Feed]]:
    """On a real segment, with every setting that is not given at its default."""
    lines = tuple(Channel(a=Address("127.0.0.1", port + 1)) for port in range(channels))
    settings = CitriusFeed(**{"format": "depth", "lines": lines} | options)
    name = f"fh.{NAME}.{time.monotonic_ns()}"
    try:
        with closing(Publisher(Segment.create(name, settings.layout()))) as publisher:
            engine = Engine(settings, publisher)
            engine.set_channels(settings.lines)
            yield engine, fh.Feed("feed", Segment.open(name, FORMAT_VERSION))
    finally:
        segments.remove(name)


class ReceiverRig:
    """The real receiver, in this process, so that it reads only when it is told to."""

    def __init__(self, stack: ExitStack, channel: Channel, **options: object) -> None:
        self.engine, self.feed = stack.enter_context(engine_rig(lines=(channel,), **options))
        settings = CitriusFeed(format="depth", lines=(channel,), **options)
        self.sockets = stack.enter_context(closing(LineSockets()))
        self.sockets.open(settings, [channel])
        self._receiver, lines = Receiver(self.engine, [], spin=True), self.sockets.lines
        self._receiver.listen({number: line.socket for number, line in lines.items()}, with_xdp=bool(settings.xdp))
        ports = Ports(settings.xdp, self._receiver, partial(self.engine.report, "xdp"))
        stack.enter_context(closing(ports)).follow(lines, set())
        self._counts = self.engine.publisher.segment.region("lines")["datagrams"][:2]

    def read(self, datagrams: int) -> None:
        """They must be waiting already."""
        total = self._counts.sum() + datagrams
        for _ in range(1000):
            self._receiver.run(0)
            if self._counts.sum() == total:
                return
        check(False, "datagrams were lost")


def rate_of(engine: Engine, datagrams: Datagrams) -> float:
    began = time.perf_counter()
    engine.receive_many(datagrams.data, datagrams.index)
    rate = datagrams.messages / (time.perf_counter() - began)
    engine.publisher.beat()
    return rate


@contextmanager
def handler(tables: str) -> Iterator[fh.Market]:
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        (config := Path(folder, "bench.toml")).write_text(f'name = "{NAME}"\n{tables}')
        with subprocess.Popen([sys.executable, "-m", "fh", "run", config], stderr=log) as process:
            try:
                with fh.attach(NAME, timeout=60) as market:
                    yield market
            except BaseException:
                print(Path(log.name).read_text(), file=sys.stderr)
                raise
            finally:
                process.terminate()


def lab_feed(a: Address, b: Address, extra: str) -> str:
    return f'[feeds.feed]\nsource = "citrius"\nformat = "depth"\nlines = [{{ a = "{a}", b = "{b}" }}]\n{extra}\n'


def connected(address: Address) -> socket.socket:
    sender = socket.socket(type=socket.SOCK_DGRAM)
    sender.connect((address.host, address.port))
    return sender


def send(lines: list[socket.socket], datagrams: Datagrams, seq: int, rate: float) -> int:
    """On one line or both, without holding the interpreter's lock. Returns the next number."""
    a, b, *_ = (*(line.fileno() for line in lines), -1)
    data, index = datagrams.data.ctypes.data, datagrams.index.ctypes.data
    after = library.send_flow(a, b, data, index, len(datagrams.index), seq, rate)
    check(after == seq + datagrams.messages, "the sender failed")
    return after


def wait_for(condition: Callable[[], object], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        check(time.monotonic() < deadline, f"gave up waiting for {what}")
        time.sleep(0.002)


def has_reached(feed: fh.Feed, seq: int) -> bool:
    """Whether every message before this one comes through. Waits until they have, or some are known to be lost."""
    deadline = time.monotonic() + 2
    while (report := feed_report(feed))["channels"][0]["next_seq"] != seq and time.monotonic() < deadline:
        time.sleep(0.002)
    return report["channels"][0]["next_seq"] == seq and not report["messages_lost"]
