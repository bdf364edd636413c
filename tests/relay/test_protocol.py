"""The two state machines, joined in memory."""

import gc
import random
import weakref
from collections import Counter

import msgspec
import pytest

from fh import Kind, Reason, Side, State
from fh.book.publisher import Publisher
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.relay import wire
from fh.relay.origin import sender, slices
from fh.relay.settings import UNKNOWN_SHAPE, RelayFeed
from ringbuf.segment import Segment
from tests.support.books import event, layout, publish
from tests.support.relay import why
from tools.simulation.relay.hosts import FarHost, Network, RelayHost


class Rig:
    def __init__(self):
        self.network = Network(random.Random(0))
        self.sent = []
        self.network.on_publish = lambda subject, data: self.sent.append((subject, data))

    def origin(self, name="one.feed", symbols="AB", max_payload=4096, **sizes):
        publisher = Publisher(Segment.private(layout(**sizes)), wall_clock=False)
        for symbol in symbols:
            publisher.states.set_live(publisher.symbols.add(symbol.encode()))
        publisher.flush()
        self.relay = RelayHost(self.network, name, lambda: Feed("feed", publisher.segment), max_payload)
        return publisher

    def far(self, origin="one.feed", **keys):
        rings = {"event_ring": 4096, "update_ring": 1024}
        return FarHost(self.network, RelayFeed(servers=("nats://127.0.0.1",), origin=origin, **rings | keys))

    def until(self, condition):
        """Returns how long it took."""
        began = self.network.agenda.now
        while not condition():
            assert self.network.agenda.now < began + 20
            self.network.step(0.01)
        return self.network.agenda.now - began

    def wait(self, seconds):
        end = self.network.agenda.now + seconds
        self.until(lambda: self.network.agenda.now >= end)

    def live(self, host):
        self.until(lambda: feed_of(host).state == State.LIVE)
        return feed_of(host)


def feed_of(host):
    return Feed("far", host.segment)


def problems(host):
    return "\n".join(feed_report(feed_of(host))["problems"])


def add(publisher, instrument, *ids):
    for id in ids:
        publish(publisher, event(Kind.ADD, instrument, order_id=id, side=Side.BID, price=10, size=1, ts_recv=id))
        publisher.flush()


def ids(feed, symbol):
    return feed.book(symbol).orders()["order_id"].tolist()


@pytest.fixture
def rig():
    return Rig()


def test_a_lost_batch_is_a_gap_even_if_it_was_the_last(rig):
    origin, far = rig.origin(), rig.far()
    feed = rig.live(far)
    events = feed.events()
    rig.network.faults["loss"] = 1
    add(origin, 0, 1)
    rig.network.step(0.01)
    rig.network.faults["loss"] = 0
    assert rig.until(lambda: why(feed, "A") == "relay_gap") < 0.2
    assert ids(rig.live(far), "A") == [1]
    assert feed_report(feed)["gaps"] == 1 and Kind.GAP in events.poll()["kind"]


def test_a_lapped_relay_makes_a_gap(rig):
    origin, far = rig.origin(events=64), rig.far()
    feed = rig.live(far)
    add(origin, 0, *range(1, 100))
    rig.until(lambda: why(feed, "B") == "relay_gap")
    assert (ids(rig.live(far), "A"), rig.relay.sender.laps) == (list(range(1, 100)), 1)


def test_a_second_of_silence_is_stale_and_so_is_data_that_keeps_coming_late(rig):
    _, far = rig.origin(), rig.far()
    feed = rig.live(far)
    far.stalled_until = rig.network.agenda.now + 2
    assert 0.8 < rig.until(lambda: why(feed, "A") == "relay_silent") <= 1.01
    rig.live(far)
    deliver = far.deliver
    far.deliver = lambda *message: rig.network.agenda.at(rig.network.agenda.now + 1.5, lambda: deliver(*message))
    rig.wait(3)
    assert why(feed, "A") == "delayed"


def test_books_stay_stale_after_a_reconnection_until_the_stream_is_heard(rig):
    _, far = rig.origin(), rig.far()
    feed = rig.live(far)
    for reason in (Reason.DISCONNECTED, Reason.NONE):
        far.receiver.on_connection(reason, "")
        far.receiver.tick(far.now)
        assert why(feed, "A") == "disconnected"
    assert rig.until(lambda: feed.state == State.LIVE) < 0.1


def test_a_dead_writers_books_are_not_live_again_while_the_next_writers_first_records_are_on_their_way(rig):
    origin, far = rig.origin(max_payload=1024), rig.far()
    feed = rig.live(far)
    origin.segment.header["heartbeat"] = 1
    assert rig.until(lambda: why(feed, "B") == "writer_frozen") < 0.03
    updates = feed.updates()
    Publisher(origin.segment, wall_clock=False).symbols.add(b"C")
    rig.until(lambda: why(feed, "B") == "starting")
    assert State.LIVE not in updates.poll()["state"]


def test_only_the_chosen_symbols_cross_the_network(rig):
    symbols = ["ACME", "ACME@ARCA", "ACME  270115C00012500", "ACMEX", "B     270115C00012500", "B"]
    origin, far = rig.origin(symbols=symbols), rig.far(symbols=("ACME", "B270115C00012500"))
    feed = rig.live(far)
    assert [symbol.decode() for symbol in feed.instruments()["symbol"]] == [*symbols[:3], symbols[4]]
    rig.sent.clear()
    add(origin, 3, *range(1, 50))
    rig.wait(0.3)
    assert {len(data) for subject, data in rig.sent if ".stream." in subject} == {wire.BATCH.size}


def test_symbols_that_the_origin_lacks_are_a_problem(rig):
    _, far = rig.origin(), rig.far(symbols=("NONE",))
    rig.until(lambda: "has none of the symbols" in problems(far))


def test_a_stream_ends_when_its_last_far_host_has_gone(rig):
    _, far = rig.origin(), rig.far()
    rig.live(far)
    rig.network.hosts.remove(far)
    assert rig.until(lambda: not rig.relay.sender.streams) < wire.LEASE_SECONDS + 0.1


def test_joiners_share_their_snapshots_and_the_stream_goes_on_meanwhile(rig, monkeypatch):
    monkeypatch.setattr(slices, "MOST_BOOKS", 1)
    origin, first = rig.origin(), rig.far()
    add(origin, 0, *range(1, 600))
    feed = rig.live(first)
    rig.wait(sender.SHARED_SECONDS)
    rig.sent.clear()
    joiners, next_id = [rig.far() for _ in range(8)], 1000
    while not all(feed_of(joiner).state == State.LIVE for joiner in joiners):
        add(origin, 1, next_id := next_id + 1)
        assert rig.until(lambda next_id=next_id: next_id in ids(feed, "B")) < 0.025
    pieces = [message for _, data in rig.sent if isinstance(message := wire.decode(data)[1], wire.Piece)]
    assert len({piece.slice for piece in pieces}) <= 4 and max(piece.count for piece in pieces) > 15
    assert all(ids(feed_of(joiner), symbol) == ids(feed, symbol) for joiner in joiners for symbol in "AB")


@pytest.mark.parametrize("death", ["relay", "writer"])
def test_when_the_first_origin_dies_the_books_are_wholly_the_seconds(rig, death):
    second, first = rig.origin("two.feed", "BC"), rig.origin("one.feed", "AB")
    add(first, 1, 1, 2)
    add(second, 0, 7)
    far = rig.far(("one.feed", "two.feed"))
    feed = rig.live(far)
    assert ids(feed, "B") == [1, 2]
    if death == "relay":
        rig.network.hosts.remove(rig.relay)
    else:
        first.segment.header["heartbeat"] = 1
    rig.until(lambda: why(feed, "B") == {"relay": "relay_silent", "writer": "writer_frozen"}[death])
    assert rig.until(lambda: feed.state == State.LIVE) < 2
    assert (ids(feed, "B"), why(feed, "A"), why(feed, "C")) == ([7], "unlisted", None)


@pytest.mark.parametrize(("late", "reason"), [("one.feed", None), (".feed", "delayed")])
def test_an_origin_that_is_late_is_left_unless_the_other_is_late_too(rig, late, reason):
    add(rig.origin("two.feed"), 0, 7)
    add(rig.origin("one.feed"), 0, 1)
    far = rig.far(("one.feed", "two.feed"))
    feed, agenda, deliver = rig.live(far), rig.network.agenda, far.deliver
    began = agenda.now

    def delay(subject, data):
        """By more and more, so that the stream is never silent."""
        agenda.at(agenda.now + min(agenda.now - began, 1.5) * (late in subject), lambda: deliver(subject, data))

    far.deliver = delay
    rig.until(lambda: why(feed, "A") == "delayed")
    rig.wait(4)
    assert (why(feed, "A"), feed_report(feed)["connections"]) == (reason, 1 if reason else 2)
    assert reason or ids(feed, "A") == [7]


def test_a_book_that_does_not_fit_here_is_stale_alone_and_heals_when_it_does(rig):
    origin, far = rig.origin(), rig.far(max_orders=3)
    feed = rig.live(far)
    add(origin, 0, 1, 2, 3, 4)
    rig.wait(5)
    assert (why(feed, "A"), why(feed, "B")) == ("orders_full", None)
    assert feed_report(feed)["resyncs"] < 10
    publish(origin, event(Kind.DELETE, order_id=1))
    origin.flush()
    assert ids(rig.live(far), "A") == [2, 3, 4]


def test_an_order_that_differs_from_the_origins_is_noticed_and_so_is_an_operators_request(rig):
    origin, far = rig.origin(), rig.far()
    add(origin, 0, 1, 2)
    feed = rig.live(far)
    events = feed.events()
    far.segment.region("resting")["size"][1] = 9
    publish(origin, event(Kind.DELETE, order_id=1))
    origin.flush()
    far.receiver.ask_again("B")
    rig.wait(1)
    states = (batch := events.poll())[batch["kind"] == Kind.STATE]
    assert set(states["properties"]) == {Reason.AUDIT_FAILED, Reason.REQUESTED, Reason.NONE}
    assert ids(rig.live(far), "A") == [2]


def test_symbols_that_have_gone_give_up_their_room(rig):
    origin, far = rig.origin(instruments=2), rig.far()
    rig.live(far)
    origin.renew()
    for symbol in (b"C", b"D"):
        origin.states.set_live(origin.symbols.add(symbol))
    origin.flush()
    rig.until(lambda: feed_of(far).instruments()["symbol"].tolist() == [b"C", b"D"])
    rig.live(far)


def test_an_origin_that_is_too_large_for_this_host_is_named_and_the_next_is_taken(rig):
    _, far = rig.origin(), rig.far(("one.feed", "two.feed"))

    def enlarge(subject, data, deliver=far.deliver):
        id, message = wire.decode(data)
        if isinstance(message, wire.Offer) and "one.feed" in subject:
            message.shape = msgspec.structs.replace(message.shape, depth=1000, max_instruments=1 << 27)
            data = wire.encode(id, message)
        deliver(subject, data)

    far.deliver = enlarge
    rig.until(lambda: "one.feed needs" in problems(far))
    rig.origin("two.feed")
    rig.live(far)


def test_a_long_message_is_refused_in_a_short_line():
    batch = wire.BATCH.pack(wire.MAGIC, wire.VERSION, wire.BATCH_TYPE, *[0] * 9) + bytes(wire.MAX_BYTES)
    offer = wire.Offer(0, 0, b"", UNKNOWN_SHAPE, True, "\n" * (wire.MAX_BYTES + 1))
    for data in (batch, wire.encode(0, offer), wire.encode(0, {"type": "x" * 100_000})):
        with pytest.raises(wire.Malformed, match=r"^.{1,200}$"):
            wire.decode(data)


def test_another_version_is_named_on_the_far_host(rig):
    _, far = rig.origin(), rig.far()
    for host in rig.network.hosts:
        host.deliver = lambda subject, data, deliver=host.deliver: deliver(subject, data[:2] + b"\2" + data[3:])
    rig.until(lambda: "one.feed: it speaks version 2" in problems(far))


def test_limits_are_refused_in_words(rig, monkeypatch):
    _, far = rig.origin(depth=100), rig.far()
    rig.until(lambda: "max_payload must be at least 4472" in problems(far))
    monkeypatch.setattr(sender, "MAX_STREAMS", 1)
    rig.origin("two.feed")
    rig.live(rig.far("two.feed"))
    far = rig.far("two.feed", symbols=("A",))
    rig.until(lambda: "already sends 1 different choices" in problems(far))


@pytest.mark.parametrize(
    "body", [b"x", wire.GROUP.pack(1, 0, 1), wire.GROUP.pack(1025, 0, 1) + bytes(1025 * 128)], ids=len
)
def test_a_malformed_batch_is_counted_and_the_books_are_fetched_again(rig, body):
    _, far = rig.origin(), rig.far()
    feed = rig.live(far)
    subject, beat = [sent for sent in rig.sent if ".stream." in sent[0]][-1]
    far.deliver(subject, beat + body)
    assert (why(feed, "A"), feed_report(feed)["malformed"]) == ("malformed", 1)
    assert Counter(rig.live(far).books()["state"]) == {State.LIVE: 2}


def test_a_sender_that_has_just_served_a_snapshot_is_freed_with_no_help_from_the_collector():
    """Or the relay would keep a removed feed's segment mapped, perhaps for hours."""
    rig = Rig()
    rig.origin()
    rig.live(rig.far())
    gc.disable()
    try:
        kept = weakref.ref(rig.relay.sender)
        rig.relay.sender.close()
        rig.relay.sender = None
        assert kept() is None
    finally:
        gc.enable()
