"""A feed and a simulated gateway, taking turns in the test's own thread."""

import json
import random
import ssl
import time
from contextlib import ExitStack, suppress

import numpy as np

import fh
from fh.book.publisher import Publisher
from fh.config import loader
from fh.enums import Kind
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.reader.views import book_view, event_view
from fh.rithmic.connection.framing import decode
from fh.rithmic.connection.plant import CHORE_SECONDS
from fh.rithmic.connection.schema import pb
from fh.rithmic.history.live_bars import LiveBars
from fh.rithmic.ticker.session import Ticker
from fh.session.lifecycle import Lifecycle
from fh.session.loop import Loop
from fh.session.retry.logins import LoginPolicy
from fh.sim.check import differences
from fh.sim.host import Host, free_address
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Peer, Plan
from ringbuf.segment import Segment
from tests.support.processes import PATIENCE
from tools.simulation.network import Network, Wire
from tools.simulation.sessions import EPOCH

ES = "ESH7@CME"
CONTRACT = {"symbol": "ESH7", "exchange": "CME"}


def table(**keys):
    """A feed's table, with small capacities and a free port."""
    keys = {
        "source": "rithmic",
        "url": f"ws://{free_address()}",
        "system": "Rithmic Test",
        "user": "demo",
        "password": "hunter2",
        "symbols": [ES],
        "book": "orders",
        "max_instruments": 16,
        "max_orders": 20_000,
        "max_levels": 5000,
        "event_ring": 65536,
        "update_ring": 4096,
    } | keys
    return "[feeds.cme]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def settings_of(path):
    return loader.load(path).feeds["cme"]


class TlsPeer(Peer):
    """Puts TLS in front of another peer."""

    def __init__(self, inner, context):
        super().__init__()
        self._inner = inner
        self._received, self._to_send = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._received, self._to_send, server_side=True)

    def on_data(self, data, now):
        self._received.write(data)
        with suppress(ssl.SSLError):
            while plain := self._tls.read():
                self._inner.on_data(plain, now)

    def on_tick(self, now):
        self._inner.on_tick(now)
        if self._inner.outgoing:
            del self._inner.outgoing[: self._tls.write(self._inner.outgoing)]
        self.outgoing += self._to_send.read()


class Rig(ExitStack):
    """The market stands still until the test sets `venue.trading`.

    The clock and the network are simulated, unless the gateway's peers have a `wrap`, which gets real sockets.
    """

    def __init__(self, served, settings, wrap, manners):
        super().__init__()
        self.venue = RithmicVenue({"cme": served}, Plan(seed=1, rate=2000))
        self.venue.trading = False
        self.gateway = self.venue.gateway("cme")
        vars(self.gateway.manners).update(manners)
        if wrap:
            self.venue.listeners = lambda: {served.address: lambda: wrap(self.gateway.accept(served.address))}
        publisher = Publisher(Segment.private(settings.layout()), wall_clock=False)
        self.feed = Feed("cme", publisher.segment)
        self.ticker = Ticker(settings, publisher)
        self._events = self.feed.events("oldest")
        self.sessions = [self.ticker, LiveBars(self.ticker)] if settings.bars else [self.ticker]
        self.now, self.step = EPOCH, 0.004
        self.network = Network(random.Random(0), self.venue.listeners())
        self.network.latency = self.network.split_share = 0
        self._wires = [Wire(Lifecycle(each, LoginPolicy()), self.network, lambda: None) for each in self.sessions]
        self._loop = wrap and self.enter_context(Loop(self.sessions, spin=True))
        self._host = wrap and self.enter_context(Host([self.venue]))
        random.seed(0)

    def turn(self):
        if self._loop:
            self._host.turn()
            self._loop.turn()
            return
        self.now += self.step
        list(self.venue.advance(self.now))
        for wire in self._wires:
            wire.step(self.now)

    def wait(self, seconds):
        end, step, self.step = self.now + seconds, self.step, min(seconds / 20, 0.25)
        self.until(lambda: self.now >= end)
        self.step = step

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (value := condition()):
            assert time.monotonic() < deadline, (self.report, self.venue.violations)
            self.turn()
        return value

    def live(self):
        self.until(lambda: self.feed.state == fh.State.LIVE)
        self.settle()
        return self

    def settle(self):
        """Until the feed has handled all that the gateway has sent so far."""
        answers = []
        self.ticker.request(pb.RequestHeartbeat(), answers.append)
        self.until(lambda: answers)

    def chores(self):
        """Until the feed has done its timed work once more."""
        due = self.ticker.now + CHORE_SECONDS
        self.until(lambda: self.ticker.now > due)

    def assert_right(self):
        trading, self.venue.trading = self.venue.trading, False
        books = self.venue.expected("cme")
        self.until(lambda: self.feed.state == fh.State.LIVE and not differences(self.feed, books))
        assert self.venue.violations == []
        self.venue.trading = trading

    def trade(self, messages):
        self.venue.trading = True
        goal = self.report["messages"] + messages
        self.until(lambda: self.report["messages"] >= goal)

    @property
    def peer(self):
        return self.gateway.tickers()[-1][0]

    @property
    def report(self):
        return feed_report(self.feed)

    def problem(self):
        return self.until(lambda: self.report["problems"])[0]

    def requests(self, kind):
        return [request for request in map(decode, self.gateway.requests) if isinstance(request, kind)]

    def push(self, *messages):
        """Returns the events that they cause."""
        self.events()
        for message in messages:
            self.peer.send(message)
        self.settle()
        return self.events()

    def events(self, *kinds):
        """Those since the last call."""
        batches = []
        while len(batch := self._events.poll()):
            batches += list(batch[np.isin(batch["kind"], kinds or list(Kind))])
        return [event_view(self.feed, event) for event in batches]

    def book(self, symbol=ES):
        return book_view(self.feed, symbol)


def brief(events, *fields):
    return [tuple(event.get(field) for field in fields) for event in events]
