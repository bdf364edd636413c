import subprocess
import sys
import time

import pytest

import fh
from fh import Kind, Reason, Side, State
from fh.book.delay import DelayMonitor
from fh.reader.report import feed_report
from fh.reader.views import book_view, event_view
from ringbuf.segment import Segment
from tests.support.books import Writer, event, private_feed, publish
from tests.support.processes import wait_until

SECOND = 10**9


def live_pair(**sizes):
    publisher, feed = private_feed(**sizes)
    for symbol in (b"A", b"B"):
        publisher.states.set_live(publisher.symbols.add(symbol))
    publisher.flush()
    return publisher, feed


def standing(publisher, feed, symbol="A"):
    publisher.flush()
    view = book_view(feed, symbol)
    return view["state"], view["reason"]


def attach(name):
    return fh.Feed("feed", Segment.open(f"fh.{name}.feed", 1))


def test_a_book_keeps_its_reason_and_its_time_until_it_is_live():
    publisher, feed = live_pair()
    events = feed.events()
    publisher.begin(5 * SECOND)
    publish(publisher, event(Kind.DELETE, order_id=7))
    publisher.begin(6 * SECOND)
    publisher.states.set_syncing(0, Reason.RESUBSCRIBING)
    assert standing(publisher, feed) == ("syncing", "unknown_order")
    assert 0 <= 5 * SECOND - book_view(feed, "A")["since"] < 256
    assert (feed_report(feed)["reason"], feed_report(feed)["reasons"]) == ("unknown_order", {"unknown_order": 1})
    publisher.states.set_live(0)
    assert (standing(publisher, feed), book_view(feed, "A")["since"]) == (("live", None), None)
    assert (feed_report(feed)["reason"], feed_report(feed)["reasons"]) == (None, {})
    states = [event_view(feed, record) for record in events.poll() if record["kind"] == Kind.STATE]
    assert [view.get("reason") for view in states] == ["unknown_order", "unknown_order", None]


def test_a_refused_symbol_is_counted_by_its_reason_and_a_dropped_one_is_not():
    publisher, feed = live_pair()
    publisher.unlist(0, Reason.REFUSED)
    publisher.unlist(1, Reason.UNLISTED)
    publisher.set_all_stale(Reason.DISCONNECTED)
    assert (feed_report(feed)["reasons"], standing(publisher, feed, "B")) == ({"refused": 1}, ("stale", "unlisted"))
    publisher.symbols.add(b"B")
    assert feed_report(feed)["reasons"] == {"refused": 1, "starting": 1}


@pytest.mark.parametrize("leaving", [{"kind": Kind.DELETE}, {"kind": Kind.MODIFY, "price": 5, "size": 1}])
def test_an_order_whose_price_does_not_fit_keeps_its_book_stale_while_it_rests(leaving):
    publisher, feed = live_pair()
    publish(publisher, event(Kind.ADD, order_id=1, side=Side.BID, size=10))
    publish(publisher, event(Kind.CANCEL, order_id=1, size=4))
    assert (standing(publisher, feed), standing(publisher, feed, "B")) == (
        ("stale", "price_out_of_range"),
        ("live", None),
    )
    publish(publisher, event(order_id=1, **leaving))
    assert standing(publisher, feed) == ("live", None)


def test_a_quote_whose_price_does_not_fit_keeps_its_book_stale_until_that_side_is_quoted_again():
    publisher, feed = live_pair(max_orders=0, max_levels=0, depth=1)
    publish(publisher, event(Kind.BEST, side=Side.ASK, size=10))
    publish(publisher, event(Kind.BEST, side=Side.BID, price=5, size=10))
    assert standing(publisher, feed) == ("stale", "price_out_of_range")
    publish(publisher, event(Kind.BEST, side=Side.ASK, size=0))
    assert standing(publisher, feed) == ("live", None)


def test_an_ask_too_high_to_hold_matters_only_when_it_would_be_shown():
    publisher, feed = live_pair(depth=2)
    for price in (1, 2):
        publish(publisher, event(Kind.LEVEL, side=Side.ASK, price=price, size=1))
    publisher.states.set_unfit_levels(0, False, True)
    assert standing(publisher, feed) == ("live", None)
    publish(publisher, event(Kind.LEVEL, side=Side.ASK, price=1, size=0))
    assert standing(publisher, feed) == ("stale", "price_out_of_range")
    publisher.clear(0, 0)
    assert standing(publisher, feed) == ("live", None)


def test_a_suspended_feed_keeps_its_books_up_and_shows_none_live():
    publisher, feed = live_pair()
    publisher.states.set_stale(1, Reason.GAP)
    publisher.states.suspend(Reason.DELAYED)
    publisher.flush()
    publish(publisher, event(Kind.ADD, order_id=1, side=Side.BID, price=5, size=10))
    assert (standing(publisher, feed), feed_report(feed)["reasons"]) == (("stale", "delayed"), {"gap": 1, "delayed": 1})
    publisher.states.suspend(Reason.NONE)
    publisher.flush()
    assert (feed.book("A").top().state, feed.book("A").top().bid_size) == (State.LIVE, 10)
    assert standing(publisher, feed, "B") == ("stale", "gap")


def test_only_a_source_that_was_prompt_can_fall_behind():
    prompt, delayed = DelayMonitor(5), DelayMonitor(5)
    prompt.sample(0, SECOND)
    for monitor in (prompt, delayed):
        monitor.sample(60 * SECOND, 2 * SECOND)
        assert monitor.delay_ms(4 * SECOND) == 0  # one stamp alone
        monitor.sample(60 * SECOND, 4 * SECOND)
        assert (monitor.delay_ms(63 * SECOND), monitor.delay_ms(64 * SECOND)) == (60_000, 0)
    assert (prompt.has_fallen_behind(5 * SECOND), delayed.has_fallen_behind(5 * SECOND)) == (True, False)
    prompt.sample(SECOND, 6 * SECOND)
    assert not prompt.has_fallen_behind(6 * SECOND)


def test_a_reader_tells_a_busy_writer_from_a_frozen_a_dead_and_a_stopped_one(name):
    writer = Writer(name)
    feed = attach(name)
    writer.freeze()
    assert book_view(feed, "A")["reason"] == "writer_frozen"
    assert abs(book_view(feed, "A")["since"] - (time.time_ns() - SECOND)) < SECOND / 2
    writer.publisher.heartbeat.show_progress()
    assert feed_report(feed)["reasons"] == {"overloaded": 2} and "overloaded" in feed_report(feed)["problems"][0]
    writer.die()
    assert book_view(feed, "A")["reason"] == "writer_died"
    Writer(name).publisher.close()
    assert book_view(feed, "A")["reason"] == "writer_stopped"


def test_a_heartbeat_in_the_future_is_not_a_sign_of_life(name):
    writer = Writer(name)
    writer.segment.header["heartbeat"] = time.monotonic_ns() + 60 * SECOND
    assert attach(name).book("A").top().state == State.STALE


def test_a_killed_writer_is_seen_with_no_help_from_its_heartbeat(name):
    code = f"from tests.support.books import Writer; w = Writer({name!r}); w.segment.hold_life(); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        feed = attach(name)
        book, events = feed.book("A"), feed.events()
        assert book.top().state == State.LIVE
        process.kill()
        wait_until(lambda: book.top().state == State.STALE)  # its heartbeat is for ever
    assert events.poll()["properties"].tolist() == [Reason.WRITER_DIED] * 2


@pytest.mark.parametrize("named", [False, True])
def test_slots_are_reused_only_in_a_new_segment_which_readers_follow(name, named):
    publisher, feed = (Writer(name).publisher, attach(name)) if named else live_pair()
    book, events = feed.book("B"), feed.events()
    publisher.count("messages", 3)
    publisher.renew()
    for symbol in (b"B", b"C"):
        publisher.states.set_live(publisher.symbols.add(symbol))
    publish(publisher, event(Kind.BEST, 0, side=Side.BID, price=7, size=1))
    publisher.flush()
    assert events.poll()["kind"].tolist().count(Kind.UNLISTED) == 2
    wait_until(lambda: book.top().state == State.LIVE)
    assert (book.instrument, book.top().bid_price, feed.book("C").top().bid_price) == (0, 7, fh.NO_PRICE)
    assert (feed.symbol(1), len(feed.books()), feed.symbol(1)) == ("B", 2, "C")  # of the batch, and then of the books
    assert (feed_report(feed)["messages"], feed_report(feed)["books_live"]) == (3, 2)
    assert wait_until(lambda: events.poll()["kind"].tolist())[-1] == Kind.BEST
