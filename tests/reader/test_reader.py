import difflib
import math
import multiprocessing
import subprocess
import sys
import threading
import time
import tracemalloc
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import fh
from fh import NO_PRICE, Kind, State
from fh.layout import FORMAT_VERSION
from ringbuf import segment as segments
from ringbuf.segment import Segment
from tests.support.books import Writer
from tests.support.processes import wait_until


@pytest.fixture
def writer(name):
    writer = Writer(name, events=64, updates=64)
    yield writer
    writer.segment.close()


@pytest.fixture
def feed(writer):
    return fh.Feed("feed", Segment.open(writer.segment.name, FORMAT_VERSION))


def states(feed, book):
    return {book.top().state, book.read()["state"], book.status()["state"], *feed.books()["state"], feed.state}


def test_each_read_is_a_copy_of_the_latest(writer, feed):
    book = feed.book("B")
    writer.bid(7, instrument=1)
    top, image, everything = book.top(), book.read(), feed.books()
    writer.bid(8, instrument=1)
    assert (top.bid_price, top.bid_size, top.ask_price, top.ask_size, top.seq) == (7, 5, NO_PRICE, 0, 7)
    assert (image["bid_price"][0], everything["bid_price"][1, 0], book.top().bid_price) == (7, 7, 8)
    assert (book.instrument, feed.symbol(1), states(feed, book)) == (1, "B", {State.LIVE})


def test_an_unknown_symbol_is_a_key_error_unless_it_appears_in_time(writer, feed):
    assert ("A" in feed, "C" in feed) == (True, False)
    with pytest.raises(KeyError, match="did you mean A"):
        feed.book("a")
    threading.Timer(0.02, writer.publisher.symbols.add, [b"C"]).start()
    assert feed.book("C", timeout=30).top().state == State.STALE


def test_a_frozen_writer_is_stale_on_every_path_and_live_again_when_it_returns(writer, feed):
    book, events, updates = feed.book("A"), feed.events(), feed.updates()
    writer.bid(7)
    writer.freeze()
    assert states(feed, book) == {State.STALE}
    assert (len(events.poll()), len(updates.poll())) == (1, 1)
    out = np.empty(1, updates.dtype)
    assert [updates.poll(out)[["instrument", "state"]].tolist() for _ in range(3)] == [[(0, 0)], [(1, 0)], []]
    assert events.poll()[["kind", "code"]].tolist() == [(Kind.STATE, State.STALE)] * 2
    writer.publisher.beat()
    assert (updates.poll()["state"].tolist(), events.poll()["code"].tolist()) == ([State.LIVE] * 2,) * 2


def test_a_row_that_a_dead_writer_left_half_written_reads_as_empty_and_stale(writer, feed):
    writer.bid(7)
    writer.segment.region("books")[0] |= 1
    writer.die()
    top = feed.book("A").top()
    assert (top.state, top.bid_price, feed.books()["instrument"].tolist()) == (State.STALE, NO_PRICE, [0, 1])


def test_handles_cursors_and_numbers_survive_a_restart(name, writer, feed):
    book, events = feed.book("B"), feed.events()
    writer.segment.region("books")[0] |= 1
    writer.die()
    heir = Writer(name, symbols=("C", "B"), events=64, updates=64)
    heir.bid(9, instrument=1)
    assert (book.top().bid_price, book.top().state, feed.book("A").top().state) == (9, State.LIVE, State.STALE)
    kinds = events.poll()[["kind", "instrument"]].tolist()
    assert kinds.index((Kind.CLEAR, 1)) < kinds.index((Kind.BEST, 1))
    heir.die()


def test_handles_and_cursors_find_a_replaced_segment(name, writer, feed):
    book, updates = feed.book("A"), feed.updates()
    writer.die()
    segments.remove(writer.segment.name)
    assert book.top().state == State.STALE
    heir = Writer(name, symbols=("B", "A"), depth=2)
    heir.bid(9, instrument=1)
    wait_until(lambda: book.top().state == State.LIVE)
    assert (book.instrument, book.read()["bid_price"].tolist()) == (1, [9, NO_PRICE])
    assert updates.poll()["state"].tolist() == [State.STALE] * 2
    assert updates.wait(30)["bid_price"][-1].tolist() == [9, NO_PRICE]
    heir.die()


def test_a_lapped_cursor_raises_once_and_carries_on(writer, feed):
    events = feed.events()
    for price in range(200):
        writer.bid(price)
    with pytest.raises(fh.Overrun) as overrun:
        events.poll()
    assert events.poll()["price"].tolist() == list(range(overrun.value.lost, 200))
    assert feed.events(start="oldest").poll()["price"].tolist() == list(range(152, 200))


def test_polling_into_a_buffer(writer, feed):
    events = feed.events()
    out = np.empty(30, events.dtype)
    for price in range(40):
        writer.bid(price)
    tracemalloc.start()
    batch = events.poll(out=out)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert allocated < out.nbytes / 4
    assert (batch.base is out, len(batch), len(events.poll(out=out))) == (True, 30, 10)
    for wrong in (out[::2], out[:0], np.empty(9, "i8"), out.reshape(5, 6), [0]):
        with pytest.raises(ValueError, match="out must be"):
            events.poll(out=wrong)


def test_wait_returns_a_record_or_runs_out_of_time(writer, feed):
    updates = feed.updates()
    began = time.monotonic()
    assert len(updates.wait(timeout=0.03)) == 0
    assert time.monotonic() - began >= 0.03
    threading.Timer(0.02, writer.bid, [7]).start()
    assert updates.wait()["seq"].tolist() == [7]


def test_a_closed_market_refuses_reads_and_earlier_copies_stay_good(writer, feed):
    with fh.Market("test", {"feed": feed}) as market:
        book, events, image = feed.book("A"), feed.events(), feed.books()
        with pytest.raises(KeyError, match="it has feed"):
            market["other"]
    writer.bid(7)
    for read in (book.top, book.read, events.poll, feed.books):
        with pytest.raises(ValueError, match="closed"):
            read()
    assert image["state"][0] == State.LIVE


def test_a_strategy_loads_no_venue_or_command_code():
    script = "import sys; from fh import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    ours = {module.split(".")[1] for module in loaded if module.startswith("fh.")}
    assert ours - {"api", "reader"} == {
        "accounts",
        "enums",
        "errors",
        "extras",
        "layout",
        "option_names",
        "records",
        "units",
    }
    assert not {"asyncio", "numba", "pandas", "typer", "rich", "pyarrow", "google.protobuf"} & set(loaded)


def test_fixed_point_helpers():
    assert [fh.to_decimal(value) for value in (13_250_000_000, -1, 0, NO_PRICE)] == [
        Decimal("13.25"),
        Decimal("-1e-9"),
        0,
        None,
    ]
    assert (fh.to_decimal(100, 0), fh.to_float(150_000_000, 8)) == (100, 1.5)
    floats = fh.to_float(np.array([13_250_000_000, NO_PRICE]))
    assert floats[0] == 13.25
    assert math.isnan(floats[1])


def test_a_writer_that_is_behind_is_reported_once_and_shows_nothing_live_until_it_beats(writer, feed):
    events, updates = feed.events(), feed.updates()
    writer.freeze()
    assert (len(events.poll()), len(updates.poll())) == (2, 2)
    writer.publisher.states.set_syncing(0, fh.Reason.GAP)
    writer.publisher.states.set_live(0)
    writer.bid(7)
    assert updates.poll()[["state", "seq"]].tolist() == [(State.STALE, 7)]
    assert events.poll()[["kind", "code"]].tolist() == [(Kind.STATE, State.STALE)] * 2 + [(Kind.BEST, 0)]
    assert (len(events.poll()), len(updates.poll())) == (0, 0)
    writer.publisher.beat()
    assert updates.poll()["state"].tolist() == [State.LIVE] * 2


@pytest.mark.parametrize(("ring", "field"), [("events", "code"), ("updates", "state")])
def test_a_spinning_cursor_ends_with_every_book_live_after_a_stall(name, ring, field):
    count = 20_000
    writer = Writer(name, [f"S{n}" for n in range(count)], instruments=count, events=1 << 17, updates=1 << 17)
    feed = fh.Feed("feed", Segment.open(writer.segment.name, FORMAT_VERSION))
    cursor, believed = getattr(feed, ring)(), np.zeros(count, int)
    writer.freeze()
    assert len(cursor.poll()) == count
    beating = multiprocessing.get_context("fork").Process(target=writer.publisher.beat)
    beating.start()
    ever_live = np.zeros(count, bool)
    while not ever_live.all():
        batch = cursor.poll()
        believed[batch["instrument"]] = batch[field]
        ever_live |= believed == State.LIVE
        assert beating.is_alive() or len(batch) or cursor.backlog, "some books were never restated"
    beating.join()
    assert (believed == State.LIVE).all()
    writer.segment.close()


def test_a_batch_is_named_by_the_segment_that_it_came_from(name, writer, feed):
    updates, book = feed.updates(), feed.book("A")
    writer.bid(7)
    writer.die()
    successor = Writer(name, symbols="BA", depth=2)
    successor.bid(8, instrument=1)
    named = set()
    while ("A", 8) not in named:
        batch = updates.wait(30)
        book.top()  # which moves the feed on to the new segment
        named |= {(feed.symbol(image["instrument"]), image["bid_price"][0]) for image in batch}
    assert named - {("A", NO_PRICE), ("B", NO_PRICE)} == {("A", 7), ("A", 8)}
    with pytest.raises(ValueError, match="another depth"):
        updates.poll(np.empty(1, writer.segment.layout.regions["updates"].dtype))


def test_the_oldest_records_are_those_still_kept_at_the_first_poll(writer, feed):
    for price in range(100):
        writer.bid(price)
    events = feed.events(start="oldest")
    writer.bid(100)
    assert events.poll()["price"][-1] == 100


def test_our_own_records_fields_are_good_arguments(writer, feed):
    (row,) = feed.instruments()[:1]
    assert (feed.book(row["symbol"]).symbol, row["symbol"] in feed) == ("A", True)
    for value in (np.int64(150_000_000), np.uint32(150_000_000), 150_000_000):
        assert (fh.to_float(value, np.uint8(8)), fh.to_decimal(value, np.uint8(8))) == (1.5, Decimal("1.5"))
        assert type(fh.to_float(value)) is np.float64


def test_a_cursor_reads_a_segment_to_its_end_before_it_moves_on(writer, feed, monkeypatch):
    updates, current = feed.updates(), feed._current
    writer.segment.header["heartbeat"] = 0

    def renew_first():
        """As if the reader were descheduled just after it found the ring empty."""
        monkeypatch.undo()
        writer.publisher.renew()
        return current()

    monkeypatch.setattr(feed, "_current", renew_first)
    assert updates.poll()[["instrument", "state"]].tolist() == [(0, State.STALE), (1, State.STALE)]


def test_what_a_dead_writer_left_stays_stale_once_the_feed_has_moved_on(name, writer, feed):
    updates = feed.updates()
    writer.freeze()
    updates.poll()
    writer.bid(7)
    writer.die()
    successor = Writer(name, depth=2)
    wait_until(lambda: feed.state == State.LIVE)
    assert updates.poll()[["state", "seq"]].tolist() == [(State.STALE, 7)]
    successor.die()


@pytest.mark.parametrize("read", [fh.Feed.books, fh.Feed.instruments])
def test_an_array_is_named_by_the_segment_that_it_came_from_and_does_not_hold_it(name, writer, read):
    feed = writer.feed()
    rows, inode = read(feed), (segments.DIRECTORY / writer.segment.name).stat().st_ino
    writer.publisher.renew()
    writer.publisher.symbols.add(b"B", 2)
    assert [feed.symbol(number) for number in rows["instrument"]] == ["A", "B"]
    assert fh.to_polars(rows, feed)["symbol"].to_list() == ["A", "B"]
    assert f" {inode} " not in "".join(
        line for line in Path("/proc/self/maps").read_text().splitlines() if name in line
    )
    assert [feed.symbol(number) for number in read(feed)["instrument"]] == ["B"]


def test_a_handle_has_the_unit_of_size_that_its_book_has_now(name, writer, feed):
    book = feed.book("A")
    writer.die()
    heir = Writer(name, symbols=(), events=64, updates=64)
    heir.publisher.states.set_live(heir.publisher.symbols.add(b"A", 8))
    heir.bid(7)
    assert (book.top().live, book.size_decimals) == (True, 8)
    heir.die()


def test_a_suggestion_comes_from_all_the_symbols_and_weighs_few(name, monkeypatch):
    series = [f"AAPL  270115C{strike:08}" for strike in range(60_000)]
    writer = Writer(name, [*series, "MSFT  270115P00400000"], instruments=60_001, depth=1, holds="top")
    weighed, ratio = [], difflib.SequenceMatcher.ratio
    monkeypatch.setattr(difflib.SequenceMatcher, "ratio", lambda self: weighed.append(1) or ratio(self))
    with pytest.raises(KeyError, match="did you mean MSFT  270115P00400000"):
        writer.feed().book("msft270115P00400001")
    assert len(weighed) < 1000
    writer.die()
