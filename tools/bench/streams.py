"""What a strategy pays for a stream: for each record, for a price as a float, and for waiting."""

import asyncio
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import suppress

import databento
import databento_dbn as dbn
import numpy as np

import fh
from tools.bench.flow import Flow
from tools.bench.measure import READER_CPU, Figure, check, medians, pinned
from tools.bench.rigs import engine_rig, rate_of

EVENTS = 200_000
IDLE_SECONDS = 3


def as_dbn(events: np.ndarray) -> bytes:
    metadata = dbn.Metadata("BENCH", 0, dbn.SType.RAW_SYMBOL, dbn.SType.INSTRUMENT_ID, dbn.Schema.MBO)
    rows = events[["instrument", "ts_event", "order_id", "price", "size", "ts_recv"]].tolist()
    records = (dbn.MBOMsg(1, *row[:5], dbn.Action.ADD, dbn.Side.BID, row[5]) for row in rows)
    return bytes(metadata.encode()) + b"".join(map(bytes, records))


def read_three_fields(records: Iterator, count: int, total: int) -> float:
    """Nanoseconds for each record."""
    sizes, began = 0, time.perf_counter()
    for record, _ in zip(records, range(count), strict=False):
        _, _, size = record.order_id, record.price, record.size
        sizes += size
    check(sizes == total, "the sizes read")
    return (time.perf_counter() - began) / count * 1e9


def record_read() -> Figure:
    flow = Flow(100, 10_000, EVENTS)
    with engine_rig() as (engine, feed):
        market = fh.Market("bench", {"feed": feed})
        for datagrams in (flow.opening(), flow.citrius(0, flow.resting)):
            rate_of(engine, datagrams)
        cursor, streams = feed.events(), [market.events() for _ in range(5)]
        rate_of(engine, flow.citrius(flow.resting))
        engine.publisher.clear(0, 0)  # `zip` takes one record more than it gives
        engine.publisher.flush()
        events = cursor.poll()[:-1]
        data, sums = as_dbn(events), (len(events), events["size"].sum())
        ours, peer = medians(
            lambda: read_three_fields(streams.pop(), *sums),
            lambda: read_three_fields(iter(databento.DBNStore.from_bytes(data)), *sums),
        )
    return Figure("record_read", ours, "ns", peer, "DBNStore", at_most=1.0)


def to_float() -> Figure:
    def nanoseconds(value: object) -> float:
        return timeit.timeit(lambda: fh.to_float(value), number=20_000) / 20_000 * 1e9

    ours, through_numpy = medians(lambda: nanoseconds(10**9), lambda: nanoseconds(np.array(10**9)))
    return Figure("to_float", ours, "ns", through_numpy, "a 0-d array", at_most=0.1)


def idle() -> Iterator[Figure]:
    def share_of_a_core(wait: Callable[[], object]) -> float:
        began = time.process_time()
        wait()
        return (time.process_time() - began) / IDLE_SECONDS * 100

    async def wait_in_asyncio() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(anext(market.updates()), IDLE_SECONDS)

    with engine_rig(format="bbo") as (engine, feed):
        engine.publisher.segment.header["heartbeat"] = 2**63 - 1
        market = fh.Market("bench", {"feed": feed})
        yield Figure("idle_cpu", share_of_a_core(lambda: market.updates().get(IDLE_SECONDS)), "%", at_most=2)
        with asyncio.Runner() as runner:
            runner.get_loop()
            yield Figure("idle_cpu_async", share_of_a_core(lambda: runner.run(wait_in_asyncio())), "%", at_most=2)


def measure() -> Iterator[Figure]:
    with pinned(READER_CPU):
        yield record_read()
        yield to_float()
        yield from idle()
