"""Whether the cost of a message grows with the job, on the input that is worst for each table."""

from collections.abc import Iterator

import numpy as np

from fh import Kind, Side, State
from tools.bench.flow import ACTION, Flow, pack_actions
from tools.bench.measure import WRITER_CPU, Figure, check, medians, pinned
from tools.bench.rigs import engine_rig, rate_of


def nanoseconds(order_ids: np.ndarray, prices: np.ndarray) -> float:
    """For each message, to add these bids to one book, and to delete all but the last in the same order."""
    flow, adds = Flow(1, 0, 0), np.zeros(len(order_ids), ACTION)
    adds["kind"], adds["side"], adds["size"], adds["order_id"], adds["price"] = Kind.ADD, Side.BID, 1, order_ids, prices
    deletes = adds[:-1].copy()
    deletes["kind"] = Kind.DELETE
    with engine_rig(max_instruments=16) as (engine, feed):
        rate_of(engine, flow.opening())
        rate = rate_of(engine, pack_actions(np.concatenate([adds, deletes]), flow.seq_of(0)))
        top = feed.book("S0").top()
        check((top.state, top.bid_price, top.bid_size) == (State.LIVE, int(prices[-1]) * 100_000, 1), "the last bid")
    return 1e9 / rate


def deep(levels: int) -> float:
    """Each level is the new worst, and then the best goes each time."""
    return nanoseconds(np.arange(levels), np.arange(levels, 0, -1))


def measure() -> Iterator[Figure]:
    ids, prices = np.arange(1_000_000, 0, -1, np.uint64), np.ones(1_000_000)
    scattered = np.random.default_rng(1).permutation(ids) * 7919
    with pinned(WRITER_CPU):
        tenfold, usual = medians(lambda: deep(100_000), lambda: deep(10_000), rounds=3)
        yield Figure("levels_100k", tenfold, "ns/msg", usual, "10,000 levels", at_most=2.0)
        # Ids that differ only in their high bits, or share a large power of two, all collide under a careless hash.
        high, middle, random = medians(
            *(lambda i=i: nanoseconds(i, prices) for i in (ids << 44, ids << 24, scattered)), rounds=3
        )
        yield Figure("colliding_ids", max(high, middle), "ns/msg", random, "scattered ids", at_most=2.0)
