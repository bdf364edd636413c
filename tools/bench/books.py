"""Full datagrams in memory, through arbiter, decoder, books and both rings, beside a C++ book builder.

Only the steady flow is counted. The peer cannot be timed from the middle of a file, so the time that it takes
over the opening adds alone is taken off.
"""

import datetime
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import itch_book
import numpy as np

from fh import Side
from tools.bench.flow import Flow
from tools.bench.measure import READER_CPU, WRITER_CPU, Figure, check, medians, pinned
from tools.bench.rigs import engine_rig, rate_of

STEADY = 5_000_000
READER = """
import fh, numpy, sys
from ringbuf.segment import Segment
cursor = fh.Feed("feed", Segment.open(sys.argv[1], fh.layout.FORMAT_VERSION)).updates()
out = numpy.empty(256, cursor.dtype)
print(flush=True)
for _ in range(200_000_000):
    try:
        cursor.poll(out)
    except fh.Overrun:
        pass
"""


class Contest:
    def __init__(self, symbols: int, resting: int) -> None:
        self.flow = Flow(symbols, resting, STEADY)
        self._opening = (self.flow.opening(), self.flow.citrius(0, resting))
        self._steady = self.flow.citrius(resting)

    def ours(self, depth: int = 1, readers: int = 0) -> float:
        room = {"max_orders": 2 * self.flow.resting} if self.flow.resting > 2_000_000 else {}
        with engine_rig(depth=depth, **room) as (engine, feed), ExitStack() as stack:
            for _ in range(readers):
                with pinned(READER_CPU):
                    arguments = [sys.executable, "-c", READER, engine.publisher.segment.name]
                    reader = stack.enter_context(subprocess.Popen(arguments, stdout=subprocess.PIPE))
                stack.callback(reader.kill)
                reader.stdout.readline()
            for datagrams in self._opening:
                rate_of(engine, datagrams)
            rate = rate_of(engine, self._steady)
            self.flow.check(feed)
            return rate

    def write_itch(self, folder: Path) -> None:
        self._files = (folder / "opening", folder / "whole")
        for path, stop in zip(self._files, (self.flow.resting, None), strict=True):
            path.write_bytes(self.flow.itch(stop))

    def peer(self) -> float:
        seconds = []
        for path in self._files:
            began = time.perf_counter()
            feed = itch_book.Feed(str(path), date=datetime.date(2026, 1, 5), price_type="fixed")
            batches = list(feed.batches(tables=("bbo",)))
            seconds.append(time.perf_counter() - began)
        sizes = np.zeros(len(self.flow.names) + 1, np.int64)
        for batch in batches:
            sizes[batch.bbo["locate"]] = batch.bbo["bid_sz"]
        check((sizes[1:] == self.flow.levels(Side.BID, 1)[1][:, 0]).all(), "the peer's books")
        return STEADY / (seconds[1] - seconds[0])


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, pinned(WRITER_CPU):
        one = Contest(1, 5000)
        one.write_itch(Path(folder))
        ours, peer = medians(one.ours, one.peer)
        yield Figure("book_one", ours, "msg/s", peer, "itch-book", at_least=1.0)

        many, tenfold = Contest(2000, 500_000), Contest(20_000, 5_000_000)
        many.write_itch(Path(folder))
        ours, peer, deep, grown = medians(many.ours, many.peer, partial(many.ours, depth=10), tenfold.ours)
        yield Figure("book_many", ours, "msg/s", peer, "itch-book", at_least=2.0)
        yield Figure("book_many_depth10", deep, "msg/s", peer, "itch-book", at_least=1.0)
        yield Figure("growth", 1e9 / grown, "ns/msg", 1e9 / ours, "book_many", at_most=2.0)

        watched, alone = medians(partial(many.ours, readers=16), many.ours, rounds=3)
        yield Figure("readers_16", watched, "msg/s", alone, "no reader")
