"""What strategies would otherwise write: merged books, option chains, frames and the numba reader."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime

import numba
import numpy as np
import pytest

import fh
from fh import NO_PRICE, Kind, Reason, Side, jit
from ringbuf.layout import OWNER_DIED
from tests.support.books import Writer
from tests.support.citrius import NOON

DOLLAR = 10**9


@pytest.fixture
def venues(name):
    """Shares, round lots, and a feed of levels in hundredths of a share."""
    shares, lots = Writer(name), Writer(f"{name}l", holds="top", max_orders=0, max_levels=0)
    fractions = Writer(f"{name}f", symbols=(), holds="levels", max_orders=0)
    fractions.publisher.states.set_live(fractions.publisher.symbols.add(b"A", 2))
    shares.add(1, 10 * DOLLAR, 30)
    shares.add(2, 9 * DOLLAR, 40)
    lots.bid(10 * DOLLAR)
    fractions.write(Kind.LEVEL, side=Side.ASK, price=11 * DOLLAR, size=150, ts_event=NOON + 1)
    writers = {"shares": shares, "lots": lots, "fractions": fractions}
    return writers, fh.Market(name, {key: writer.feed(key) for key, writer in writers.items()})


def test_a_merged_book_sums_unlike_units_and_says_what_it_left_out(venues):
    writers, market = venues
    merged = market.merged({"shares": ["A", "C"], "lots": "A", "fractions": "A"}, lots={"lots": 100})
    bid_venues, absent = (("shares", "A"), ("lots", "A")), ("shares", "C")
    assert merged.top() == (10, 11, 10 * DOLLAR, 11 * DOLLAR, 530, 1.5, bid_venues, (("fractions", "A"),), (absent,))
    levels = fh.to_polars(merged.levels().levels)
    assert levels.select("side", "price", "size", "feed").rows() == [
        ("bid", 10, 30, "shares"),
        ("bid", 10, 500, "lots"),
        ("bid", 9, 40, "shares"),
        ("ask", 11, 1.5, "fractions"),
    ]
    writers["fractions"].freeze()
    writers["shares"].publisher.states.set_stale(0, Reason.GAP)
    writers["shares"].publisher.states.set_live(writers["shares"].publisher.symbols.add(b"C"))
    writers["shares"].add(3, 12 * DOLLAR, instrument=2)
    top, (levels, left_out) = merged.top(), merged.levels()
    assert (top.bid, top.bid_venues, math.isnan(top.ask), len(levels)) == (12, (absent,), True, 2)
    assert top.left_out == left_out == (("shares", "A"), ("fractions", "A"))
    with pytest.raises(ValueError, match="name each book"):
        market.merged("shares")


def test_a_chain_has_one_roots_listed_series_in_order(name):
    series = ["X     270219C00100000", "X270115P00100500", "XY    270115C00100000", "X     270115C00100500@CBOE", "X"]
    writer = Writer(name, symbols=series, holds="top", max_orders=0, max_levels=0)
    feed = writer.feed()
    writer.bid(7, instrument=1)
    terms = ["expiry", "right", "strike", "bid_price", "state"]
    put, call = (date(2027, 1, 15), "P", 100_500_000_000, 7, 2), (date(2027, 2, 19), "C", 100 * DOLLAR, NO_PRICE, 2)
    assert feed.chain("X")[terms].tolist() == [put, call]
    writer.publisher.unlist(0, Reason.UNLISTED)
    writer.publisher.symbols.add(b"X     270115C00100500")
    assert feed.chain("X")[terms].tolist() == [(put[0], "C", put[2], NO_PRICE, 0), put]
    assert feed.book(feed.chain("X")["symbol"][1]).top().bid_price == 7
    assert (len(feed.chain("X", "XY")), len(feed.chain("Z"))) == (3, 0)
    assert fh.to_polars(feed.chain("X"), feed)["strike"].to_list() == [100.5, 100.5]


def test_a_frame_has_symbols_floats_names_and_utc_times(venues):
    _, market = venues
    feed = market["fractions"]
    row = fh.to_pandas(feed.books(), feed).iloc[0]
    assert row[["symbol", "state", "ask_price_0", "ask_size_0"]].tolist() == ["A", "live", 11, 1.5]
    assert (row["ts_event"].value, str(row["ts_event"].tz), math.isnan(row["ask_price_1"])) == (NOON + 1, "UTC", True)
    row = fh.to_polars(feed.events("oldest").poll(), feed).row(-1, named=True)
    noon = datetime.fromtimestamp(NOON // DOLLAR, UTC)
    assert [row[key] for key in ("kind", "price", "other_price", "ts_event", "ts_recv")] == [
        "level",
        11,
        None,
        noon,
        None,
    ]


@pytest.mark.parametrize("convert", [fh.to_pandas, fh.to_polars])
def test_every_array_becomes_a_frame(venues, convert):
    feed = venues[1]["shares"]
    book = feed.book("A")
    for records in (
        feed.books(),
        feed.instruments(),
        feed.events("oldest").poll(),
        feed.updates().poll(),
        book.status(),
    ):
        assert len(convert(records, feed)) == records.size
    assert [list(convert(records, book)["price"]) for records in (book.orders(), book.levels())] == [[10, 9]] * 2
    with pytest.raises(ValueError, match="give the book"):
        convert(book.orders(), feed)


def test_a_missing_extra_is_named(venues, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(fh.Error, match="pip install pandas"):
        fh.to_pandas(venues[1]["shares"].books(), venues[1]["shares"])


def test_the_numba_top_is_live_only_when_the_python_one_is(name):
    writer = Writer(name)
    writer.add(1, 9, 2, seq=3, ts_recv=4)
    writer.add(2, 11, 7, Side.ASK, seq=5)
    handle = jit.book(writer.feed().book("A"))
    assert jit.top(handle) == (True, 9, 2, 11, 7, 5, 4)
    for life, heartbeat in ((OWNER_DIED, 2**63 - 1), (0, 0), (0, 1), (0, 2**62)):
        writer.segment.header["life"], writer.segment.header["heartbeat"] = life, heartbeat
        assert not jit.top(handle).live
    writer.segment.region("books")[0] |= 1
    assert jit.top(handle) == (False, NO_PRICE, 0, NO_PRICE, 0, 0, 0)


def test_a_numba_loop_sees_changes_and_no_torn_top(name):
    @numba.njit(nogil=True)
    def torn_reads(book, last):
        torn = 0
        for _ in range(10**9):
            top = jit.top(book)
            torn += top.bid_price != top.seq
            if top.seq == last:
                return torn
        return -1

    writer = Writer(name)
    writer.bid(1)
    handle = jit.book(writer.feed().book("A"))
    assert torn_reads(handle, 1) == 0
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(torn_reads, handle, 50_000)
        for price in range(2, 50_001):
            writer.bid(price)
        assert reading.result() == 0


def test_numba_events_are_checked_for_overruns_and_a_dead_writer(name):
    writer = Writer(name, events=64)
    feed = writer.feed()
    handle, out = jit.events(feed), np.empty(100, feed.events().dtype)
    writer.bid(7)
    assert (jit.poll(handle, out), out["price"][0], jit.poll(handle, out)) == (1, 7, 0)
    for price in range(100):
        writer.bid(price)
    with pytest.raises(fh.Overrun) as overrun:
        jit.poll(handle, out)
    assert out[: jit.poll(handle, out)]["price"].tolist() == list(range(overrun.value.lost, 100))
    writer.freeze()
    with pytest.raises(fh.NotLive):
        jit.poll(handle, out)
