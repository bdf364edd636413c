import random
from contextlib import suppress

import pytest
from websockets.frames import Frame, Opcode

import fh
from fh.book.publisher import Publisher
from fh.reader.feed import Feed
from fh.rithmic.connection.framing import Malformed, decode, encode
from fh.rithmic.connection.schema import TEMPLATES, pb
from fh.rithmic.ticker.session import Ticker
from fh.session.protocol import SessionError
from fh.session.retry.backoff import Backoff
from fh.sim.check import differences
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Plan
from ringbuf.segment import Segment
from tests.rithmic.rig import CONTRACT, settings_of, table


def test_a_heartbeat_in_each_framing():
    assert encode(pb.RequestHeartbeat(), prefixed=True).hex() == "0000000498b64b12"
    assert encode(pb.RequestHeartbeat(), prefixed=False).hex() == "98b64b12"
    assert decode(bytes.fromhex("0000000498b64b12")) == decode(bytes.fromhex("98b64b12")) != pb.RequestHeartbeat()


@pytest.mark.parametrize("payload", ["", "00", "00000000", "0000000598b64b12", "98b64b", "0801"])
def test_malformed_messages(payload):
    with pytest.raises(Malformed):
        decode(bytes.fromhex(payload))


def test_packed_arrays_are_read():
    loose = pb.DepthByOrder(template_id=160, depth_size=[3]).SerializeToString()
    packed = bytes([loose[0] | 2]) + loose[1:3] + b"\x02\x03\x04" + loose[4:]
    assert decode(packed).depth_size == [3, 4]


def test_a_message_may_come_in_fragments(rig):
    rig = rig().live()
    payload = encode(pb.OpenInterest(**CONTRACT, open_interest=77), prefixed=True)
    for frame in (Frame(Opcode.BINARY, payload[:5], False), Frame(Opcode.PING, b""), Frame(Opcode.CONT, payload[5:])):
        rig.peer.outgoing += frame.serialize(mask=False)
    rig.settle()
    assert rig.feed.book("ESH7@CME").status()["open_interest"] == 77


class Wire:
    """A feed joined to a gateway in memory."""

    def __init__(self, settings, seed):
        self.venue = RithmicVenue({"cme": settings}, Plan(seed))
        self.gateway = self.venue.gateway("cme")
        publisher = Publisher(Segment.private(settings.layout()), wall_clock=False)
        self.feed = Feed("cme", publisher.segment)
        self.ticker = Ticker(settings, publisher)
        self.rng = random.Random(seed)
        self.now = 1e9

    def connect(self):
        self.ticker.on_disconnect(SessionError("again"))
        self.ticker.established = False
        self.ticker.outgoing.clear()
        self.gateway.peers.clear()
        self.peer = self.gateway.accept(self.gateway.feeds[0].address)
        self.ticker.on_connect(self.now)

    def turn(self, trades=3, flips=0):
        self.now += 0.05
        self.ticker.on_tick(self.now)
        if self.ticker.outgoing:
            self.peer.on_data(bytes(self.ticker.outgoing), self.now)
            self.ticker.outgoing.clear()
        self.gateway.advance(trades, self.now)
        data = self.peer.outgoing.copy()
        self.peer.outgoing.clear()
        for _ in range(flips if data else 0):
            data[self.rng.randrange(len(data))] ^= 1 << self.rng.randrange(8)
        while data:
            size = self.rng.randint(1, 300)
            self.ticker.on_data(bytes(data[:size]), 1, self.now)
            del data[:size]


@pytest.mark.parametrize("book", ["orders", "levels", "top"])
def test_fuzzed_streams_raise_only_session_errors_and_the_next_connection_is_right(write_config, monkeypatch, book):
    monkeypatch.setattr(Backoff, "delay", lambda _: 0.1)  # its jitter is not seeded
    wire = Wire(settings_of(write_config(table(book=book, symbols=["ESH7@CME", "underlying:ESH7@CME"]))), seed=7)
    survived = 0
    for _ in range(40):
        wire.connect()
        with suppress(SessionError):
            for turn in range(12):
                wire.turn(flips=wire.rng.random() < (0.6 if turn > 5 else 0.1))
            survived += 1
    assert 0 < survived < 40
    wire.ticker.set_symbols(["ESH7@CME"])
    wire.connect()
    for _ in range(10):
        wire.turn()
    assert wire.feed.state == fh.State.LIVE
    assert differences(wire.feed, {"ESH7@CME": wire.venue.expected("cme")["ESH7@CME"]}) == []


def test_a_wrong_guess_at_a_messages_class_changes_nothing():
    message = pb.DepthByOrder(symbol="ESH7", depth_price=[1.5], exchange_order_id=["7"])
    payload = encode(message, prefixed=True)
    assert all(decode(payload, likely) == message for likely in TEMPLATES.values())
    with pytest.raises(Malformed, match="no template id"):
        decode(pb.DepthByOrder(symbol="ESH7").SerializePartialToString(), pb.DepthByOrder)
