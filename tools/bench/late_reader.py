"""How long a reader that has just started takes to fetch a book's orders, a feed's, or an option chain."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import fh
from fh.book.publisher import Publisher
from tools.bench.flow import Flow
from tools.bench.measure import READER_CPU, Figure, check, pinned
from tools.bench.rigs import engine_rig, rate_of

BOOK, FEED = 5000, 1_000_000
ROOTS, SERIES = 750, 2000


def milliseconds(action: Callable[[], object], rounds: int = 9) -> float:
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return statistics.median(times) * 1000


@contextmanager
def resting(orders: int) -> Iterator[tuple[Publisher, fh.Feed]]:
    """In books of BOOK orders, after enough flow to scatter them over the table."""
    flow = Flow(orders // BOOK, orders, 2 * orders)
    with engine_rig() as (engine, feed):
        for datagrams in (flow.opening(), flow.citrius(0)):
            rate_of(engine, datagrams)
        engine.publisher.segment.header["heartbeat"] = 2**63 - 1
        flow.check(feed)
        yield engine.publisher, feed


def first_fetch(feed: fh.Feed) -> None:
    check(abs(len(feed.book(feed.symbol(0)).orders()) - BOOK) < BOOK / 5, "the orders of a book")


def whole_feed(feed: fh.Feed) -> None:
    events = fh.Market("bench", {"feed": feed}).events(snapshot=True)
    check(abs(sum(1 for _ in iter(partial(events.get, 0), None)) - FEED) < FEED / 20, "the orders of the feed")


def queue_ahead(publisher: Publisher, feed: fh.Feed) -> float:
    book, ids = feed.book(feed.symbol(0)), iter(range(2**60, 2**61))
    price = int(book.orders()["price"][0])

    def join_and_ask() -> None:
        publisher.about(0)
        publisher.write(fh.Kind.ADD, fh.Side.BID, price, 1, order_id := next(ids))
        publisher.flush()
        check(book.queue_ahead(order_id) > 0, "the size ahead")

    return milliseconds(join_and_ask, 99)


def chains() -> Iterator[Figure]:
    with engine_rig(format="nbbo", instrument="options", max_instruments=ROOTS * SERIES) as (engine, feed):
        for strike in range(SERIES):
            for root in range(ROOTS):
                engine.publisher.symbols.add(b"R%-5d270115C%08d" % (root, strike))
        roots = (f"R{root}" for root in range(100, ROOTS))
        check(len(feed.chain("R1")) == SERIES, "the series of a chain")
        yield Figure("chain_first", milliseconds(lambda: feed.chain(next(roots))), "ms")
        yield Figure("chain_again", milliseconds(lambda: feed.chain("R1")), "ms")


def measure() -> Iterator[Figure]:
    with pinned(READER_CPU):
        with resting(BOOK) as (_, feed):
            yield Figure("orders_alone", milliseconds(partial(first_fetch, feed)), "ms")
        with resting(FEED) as (publisher, feed):
            yield Figure("orders_in_million", milliseconds(partial(first_fetch, feed)), "ms")
            yield Figure("queue_ahead", queue_ahead(publisher, feed), "ms")
            yield Figure("snapshot_million", milliseconds(partial(whole_feed, feed), 3), "ms")
        yield from chains()
