import random
import threading

import pytest

import fh
from fh import NO_PRICE, Flag, Kind, Reason, Side
from fh.reader.snapshot import Snapshotter
from tests.support.books import Writer, event, opening_of, publish
from tests.support.queues import Queues


def ids(book):
    return book.orders()["order_id"].tolist()


def random_change(rng, reference, new_id):
    side = rng.choice((Side.BID, Side.ASK))
    terms = {"price": rng.randrange(-3, 4), "size": rng.randrange(1, 9)}
    if rng.random() < 0.01:
        return {"kind": Kind.CLEAR}
    if len(reference) < rng.randrange(1, 30):
        return {"kind": Kind.ADD, "order_id": rng.choice(sorted({*range(40)} - {*reference})), "side": side, **terms}
    order_id = rng.choice(list(reference))
    kind = rng.choice((Kind.CANCEL, Kind.DELETE, Kind.REPLACE, Kind.MODIFY, Kind.MODIFY, Kind.EXECUTE))
    if kind in (Kind.CANCEL, Kind.EXECUTE):
        terms["size"] = rng.randint(0, reference[order_id][2])
    elif kind == Kind.MODIFY:
        terms = {"price": rng.choice((terms["price"], reference[order_id][1])), "size": rng.randrange(9)}
        terms["flags"] = rng.choice((0, 0, Flag.KEPT_PRIORITY, Flag.LOST_PRIORITY))
    return {"kind": kind, "order_id": order_id, "other_id": new_id, **terms}


@pytest.mark.parametrize("seed", range(4))
def test_orders_equal_a_plain_reference_whatever_the_writer_does_during_the_copy(name, seed):
    rng, writer = random.Random(seed), Writer(name, max_orders=64, events=256)
    feed, references, new_ids = writer.feed(), [Queues(), Queues()], iter(range(100, 10**6))
    handles, snapshotter = [feed.book("A"), feed.book("B")], Snapshotter(feed._mapping, "feed")

    def trade():
        for instrument in rng.choices((0, 1), k=rng.choice((0, 1, 3, 60))):
            change = random_change(rng, references[instrument], next(new_ids))
            writer.write(instrument=instrument, **change)
            references[instrument].apply(new_id=change.pop("other_id", 0), **change)

    def choose_while_trading(count):
        trade()
        return fh.to_float([1] * count) > 0

    for _ in range(150):
        snapshot = snapshotter.take(choose_while_trading)
        fh.reader.entries.sort(snapshot.entries)
        shown = snapshot.entries[snapshot.entries["size"] > 0]
        assert shown[["order_id", "side", "price", "size"]].tolist() == references[0].rows() + references[1].rows()
        for book, reference in zip(handles, references, strict=True):
            rows = reference.rows()
            assert book.orders().tolist() == rows
            for place, (order_id, side, price, _) in list(enumerate(rows))[-2:]:
                assert book.queue_ahead(order_id) == sum(row[3] for row in rows[:place] if row[1:3] == (side, price))


def test_a_snapshot_waits_for_the_event_that_the_writer_is_in_the_middle_of(name):
    writer = Writer(name)
    writer.add(1)
    publish(writer.publisher, event(Kind.REPLACE, order_id=1, other_id=2, price=10, size=5))
    threading.Timer(0.05, writer.publisher.flush).start()
    assert ids(writer.feed().book("A")) == [2]


def test_levels_go_past_the_depth_and_sum_their_orders(name):
    writer = Writer(name, depth=1)
    for order_id, (side, price) in enumerate(
        [(Side.ASK, 12), (Side.BID, 9), (Side.BID, 10), (Side.BID, 9), (Side.ASK, 10)]
    ):
        writer.add(order_id, price, 2**33, side)
    writer.add(9, price=7, size=0)
    feed = writer.feed()
    assert feed.book("A").levels().tolist() == [
        (1, 10, 2**33, 1),
        (1, 9, 2**34, 2),
        (2, 10, 2**33, 1),
        (2, 12, 2**33, 1),
    ]
    assert (feed.book("B").levels().dtype.names, len(feed.book("B").orders())) == (
        ("side", "price", "size", "orders"),
        0,
    )
    with pytest.raises(KeyError, match="A of feed has no resting order 77"):
        feed.book("A").queue_ahead(77)


@pytest.mark.parametrize("holds", ["levels", "top"])
def test_feeds_with_no_orders_give_levels_and_open_with_them(name, holds):
    rng, writer = (
        random.Random(1),
        Writer(name, holds=holds, max_orders=0, max_levels=40 * (holds == "levels"), instruments=2),
    )
    market, kind, expected = writer.market(), Kind.LEVEL if holds == "levels" else Kind.BEST, {}
    book = market["feed"].book("A")
    for step in range(2000):
        side, price, size = rng.choice((Side.BID, Side.ASK)), rng.randrange(-40, 40), rng.choice((0, 1, 2**60))
        if step % 90 == 0:
            writer.write(Kind.CLEAR)
            expected.clear()
        writer.write(kind, side=side, price=price, size=size, orders=step)
        expected[side, price if holds == "levels" else 0] = side, price, size, step
        if step % 7 == 0:
            rows = sorted(
                (row for row in expected.values() if row[2]), key=lambda row: (row[0], row[1] * (row[0] - 1.5))
            )
            assert book.levels().tolist() == rows
    opening = opening_of(market.events({"feed": "A"}, snapshot=True), kind)
    assert [(each.side, each.price, each.size, each.orders) for each in opening] == book.levels().tolist()
    with pytest.raises(fh.Error, match=r"has no orders.*use levels"):
        book.orders()


def test_a_quote_that_came_while_syncing_is_in_a_snapshot(name):
    writer = Writer(name, holds="top", max_orders=0, max_levels=0)
    writer.publisher.states.set_syncing(0, Reason.GAP)
    writer.publisher.flush()
    writer.bid(7)
    assert [each.price for each in opening_of(writer.market().events(snapshot=True), Kind.BEST)] == [7]


@pytest.mark.parametrize("field", ["other_id", "ts_event"])
def test_a_venues_own_priority_goes_before_arrival_and_survives_a_snapshot(name, field):
    writer = Writer(name, priority=field)
    market = writer.market()
    book = market["feed"].book("A")
    for order_id, priority in [(1, 50), (2, 0), (3, 20), (4, 50)]:
        writer.add(order_id, **{field: priority})
        book.orders()
    writer.write(Kind.MODIFY, order_id=3, price=10, size=1, **{field: 99})
    writer.write(Kind.MODIFY, order_id=1, price=10, size=1, flags=Flag.LOST_PRIORITY, **{field: 60})
    assert ids(book) == ids(market["feed"].book("A")) == [3, 4, 1, 2]
    assert [getattr(each, field) for each in opening_of(market.events(snapshot=True), Kind.ADD)] == [20, 50, 60, 0]


def test_a_book_that_is_not_live_is_refused_with_its_reason(name):
    writer = Writer(name)
    writer.add(1)
    book = writer.feed().book("A")
    assert book.queue_ahead(1) == 0
    writer.add(2, price=NO_PRICE)
    for read in (book.orders, book.levels, lambda: book.queue_ahead(1)):
        with pytest.raises(fh.NotLive, match=r"A of feed is stale \(price_out_of_range\)"):
            read()
    writer.write(Kind.DELETE, order_id=2)
    assert ids(book) == [1]
    writer.freeze()
    with pytest.raises(fh.NotLive, match="writer_frozen"):
        book.orders()


@pytest.mark.parametrize("depth", [5, 6])
def test_nothing_of_a_killed_writers_orders_outlives_it(name, depth):
    writer = Writer(name)
    book = writer.feed().book("A")
    for order_id in range(1, 99):  # never committed, so these rows are numbered past the ring's head
        publish(writer.publisher, event(Kind.ADD, order_id=order_id, side=Side.BID, price=1, size=1))
    writer.die()
    successor = Writer(name, depth=depth)
    for _ in range(99):
        successor.write(Kind.TRADE, size=1)
    successor.add(500)
    assert ids(book) == [500]


def test_a_renewal_starts_the_orders_afresh(name):
    writer = Writer(name)
    for order_id in range(5):
        writer.add(order_id)
    writer.publisher.renew()
    writer.publisher.states.set_live(writer.publisher.symbols.add(b"A"))
    writer.add(3)
    assert ids(writer.feed().book("A")) == [3]


def test_an_order_with_no_price_is_doubt_before_the_writers_batch_ends(name):
    writer = Writer(name, events=16)
    book = writer.feed().book("A")
    publish(writer.publisher, event(Kind.ADD, order_id=1, side=Side.BID, price=NO_PRICE, size=1))
    for _ in range(5):
        publish(writer.publisher, event(Kind.TRADE, size=1))
    with pytest.raises(fh.NotLive):
        book.orders()
