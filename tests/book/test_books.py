import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fh import NO_INSTRUMENT, NO_PRICE, Kind, Sets, Side, State, Statistic
from fh.reader.report import feed_report
from fh.reader.views import levels
from fh.sim.check import image_matches
from fh.sim.market import Action, ReferenceBook
from tests.support.books import event, private_feed, publish


def live_feed(*symbols, **sizes):
    publisher, feed = private_feed(**sizes)
    for symbol in symbols or ["A"]:
        publisher.states.set_live(publisher.symbols.add(symbol.encode()))
    publisher.flush()
    return publisher, feed


def add(order_id, price, size=1, side=Side.BID, instrument=0):
    return event(Kind.ADD, instrument, order_id=order_id, price=price, size=size, side=side)


def random_action(rng, book, prices, adding):
    order_id = rng.choice((rng.getrandbits(64), rng.getrandbits(20) << 40, len(book.orders))) or 1
    price, size = rng.randint(-prices, prices), rng.choice((0, 1, 2, 3, 2**32, 2**36 - 1))
    while order_id in book.orders:
        order_id += 1
    if not book.orders or rng.random() < adding:
        return Action(Kind.ADD, order_id, rng.choice((Side.BID, Side.ASK)), price, size)
    # Half of the time the best goes, which draws deep levels up.
    victim = rng.choice(list(book.orders))
    if rng.random() < 0.5:
        victim = max(
            book.orders, key=lambda id: book.orders[id].price * (1 if book.orders[id].side == Side.BID else -1)
        )
    order = book.orders[victim]
    kind = rng.choice((Kind.DELETE, Kind.DELETE, Kind.CANCEL, Kind.EXECUTE, Kind.REPLACE, Kind.MODIFY))
    size = min(size, order.size) if kind in (Kind.CANCEL, Kind.EXECUTE) else size
    return Action(kind, victim, order.side, price, size, order_id if kind == Kind.REPLACE else 0)


@given(st.integers(0, 2**32), st.sampled_from([1, 3, 40]), st.sampled_from([3, 100, 10**15]))
def test_order_books_equal_a_plain_reference(seed, depth, prices):
    rng = random.Random(seed)
    publisher, feed = live_feed("A", "B", depth=depth, max_orders=700)
    books = [ReferenceBook(), ReferenceBook()]
    for step in range(700):
        instrument = int(rng.random() < 0.1)
        book = books[instrument]
        if rng.random() < 0.002:
            book.orders.clear()
            publisher.clear(instrument, 0)
        action = random_action(rng, book, prices, adding=0.95 if step < 350 else 0.1)
        book.apply(action)
        fields = {"order_id": action.order_id, "price": action.price, "size": action.size, "other_id": action.new_id}
        assert publish(
            publisher, event(action.kind, instrument, side=action.side * (action.kind == Kind.ADD), **fields)
        )
        publisher.flush()
        if step % 10 == 0:
            assert image_matches(feed.books()[instrument], book.expected())


@given(st.integers(0, 2**32))
def test_level_books_equal_a_dict(seed):
    rng = random.Random(seed)
    publisher, feed = live_feed(depth=10)
    asks = {}
    for step in range(600):
        price = min(asks) if asks and step > 300 else rng.randrange(200)
        size = rng.choice((0, 0, 0, 5) if step > 300 else (0, 1, 2**62))
        asks = {key: value for key, value in (asks | {price: size}).items() if value}
        publish(publisher, event(Kind.LEVEL, side=Side.ASK, price=price, size=size, orders=2))
        publisher.flush()
        assert levels(feed.books()[0], "ask") == [(price, asks[price], 2) for price in sorted(asks)[:10]]


def test_one_image_for_a_batch_and_none_for_a_change_out_of_sight():
    publisher, feed = live_feed(depth=2)
    updates = feed.updates()
    for order_id in (1, 2, 3):
        publish(publisher, add(order_id, 10 * order_id))
    assert len(updates.poll()) == 0
    publisher.flush()
    (image,) = updates.poll()
    assert (image["bid_price"].tolist(), image["ask_price"].tolist()) == ([30, 20], [NO_PRICE] * 2)
    publish(publisher, add(4, 5))
    publisher.flush()
    assert len(updates.poll()) == 0


def test_events_carry_the_side_and_price_that_the_wire_leaves_out():
    publisher, feed = live_feed()
    publish(publisher, add(1, 50, size=9, side=Side.ASK))
    publisher.flush()
    events = feed.events()
    publish(publisher, event(Kind.EXECUTE, order_id=1, size=2, price=49))
    publish(publisher, event(Kind.CANCEL, order_id=1, size=3))
    publish(publisher, event(Kind.DELETE, order_id=1))
    publisher.flush()
    assert events.poll()[["side", "price", "size", "other_price", "other_size"]].tolist() == [
        (Side.ASK, 49, 2, 50, 9),
        (Side.ASK, 50, 3, 50, 7),
        (Side.ASK, 50, 4, 50, 4),
    ]


@pytest.mark.parametrize(
    ("bad", "counter"),
    [
        (event(Kind.DELETE, order_id=2), "unknown_orders"),
        (add(1, 11), "duplicate_orders"),
        (event(Kind.EXECUTE, order_id=1, size=2), "overfills"),
        (add(2, 10, side=Side.NONE), "invalid_orders"),
        (add(2, 10, size=2**36), "invalid_orders"),
        (add(2, 10, size=-1), "out_of_range"),
    ],
)
def test_proof_of_damage_makes_only_that_book_stale(bad, counter):
    publisher, feed = live_feed("A", "B")
    publish(publisher, add(1, 10))
    assert not publish(publisher, bad)
    publisher.flush()
    assert feed.books()["state"].tolist() == [State.STALE, State.LIVE]
    assert feed_report(feed)[counter] == 1


@pytest.mark.parametrize(("limit", "counter"), [("max_orders", "orders_full"), ("max_levels", "levels_full")])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_full_table_takes_the_book_out_of_live(limit, counter, direction):
    publisher, feed = live_feed(**{limit: 10})
    fitted = [publish(publisher, add(order_id, direction * order_id)) for order_id in range(300)]
    publisher.flush()
    assert fitted[:10] == [True] * 10
    assert feed.books()["state"][0] == State.STALE
    assert feed_report(feed)[counter] == fitted.count(False) > 0


def test_cleared_orders_give_their_room_back():
    publisher, _ = live_feed("A", "B", max_orders=20)
    publish(publisher, add(0, 7, instrument=1))
    for order_id in range(5000):
        if order_id % 19 == 0:
            publisher.clear(0, 0)
        assert publish(publisher, add(order_id, 1))
    assert publish(publisher, event(Kind.DELETE, 1, order_id=0))
    assert not publish(publisher, event(Kind.DELETE, order_id=0))


def test_a_full_instrument_table_is_counted_and_old_symbols_keep_their_numbers():
    publisher, feed = live_feed("A", "B", instruments=2)
    assert (publisher.symbols.add(b"C"), publisher.symbols.add(b"B")) == (NO_INSTRUMENT, 1)
    assert feed_report(feed)["instruments_full"] == 1


def test_a_symbol_is_not_taken_for_a_damaged_one_that_goes_on_after_a_nul():
    for tail in range(1, 40):  # some of these lie where a search for the sound one begins
        publisher, _ = private_feed(instruments=2)
        assert [publisher.symbols.add(symbol) for symbol in (b"A" + bytes(tail) + b"!", b"A")] == [0, 1]


def test_volume_saturates_and_never_goes_below_zero():
    publisher, feed = live_feed()
    for _ in range(3):
        publish(publisher, event(Kind.TRADE, size=2**62, price=1, sets=Sets.VOLUME))
    assert feed.book("A").status()["volume"] == 2**63 - 1
    publish(publisher, event(Kind.STATISTIC, code=Statistic.VOLUME, size=5))
    publish(publisher, event(Kind.TRADE_CANCEL, size=6))
    assert feed.book("A").status()["volume"] == 0
