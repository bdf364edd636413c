"""Messages held for 30 s over sockets, each sent on both lines, with none lost."""

import time
from collections.abc import Iterator

from fh import Kind
from fh.reader.report import feed_report
from fh.sim.host import free_address
from tools.bench.flow import Flow, pack_actions
from tools.bench.measure import READER_CPU, WRITER_CPU, Figure, check, pinned
from tools.bench.rigs import connected, handler, lab_feed, send, wait_for

SECONDS = 30
OFFERED = 3_300_000


def measure() -> Iterator[Figure]:
    """The flow and depth of book_many, over and over. Between passes every order is deleted."""
    flow = Flow(2000, 500_000, 8_000_000)
    deletes = flow.orders.copy()
    deletes["kind"] = Kind.DELETE
    busy, emptying = flow.citrius(0), pack_actions(deletes, 0)
    a, b = free_address(), free_address()
    with (
        handler(lab_feed(a, b, f"cpu = {WRITER_CPU}\ndepth = 1")) as market,
        connected(a) as one,
        connected(b) as other,
    ):
        feed, lines = market["feed"], [one, other]
        first = seq = send(lines, flow.opening(), 1, OFFERED)
        with pinned(READER_CPU):
            began = time.perf_counter()
            seq = send(lines, busy, seq, OFFERED)
            while time.perf_counter() - began < SECONDS:
                seq = send(lines, busy, send(lines, emptying, seq, OFFERED), OFFERED)
            wait_for(lambda: feed_report(feed)["channels"][0]["next_seq"] == seq, "the last message", 5)
            seconds = time.perf_counter() - began
        check(feed_report(feed)["messages_lost"] == 0, "messages were lost")
        flow.check(feed)
    yield Figure("sustained", (seq - first) / seconds, "msg/s", at_least=3e6)
