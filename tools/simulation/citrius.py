"""The real arbiter, recovery, session and books against a seeded, faulty venue, on a simulated clock.

Every image that is published as live must equal the venue's book at the image's number, and so must a book
that a reader builds from events. Once the faults stop, every book must be live and right.
"""

import random
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from contextlib import suppress
from functools import partial
from typing import get_args

import numpy as np

from fh.citrius.engine import Engine
from fh.citrius.link import Relay
from fh.citrius.recovery import Recovery
from fh.citrius.settings import BookServer, Channel, CitriusFeed, Format, Wire
from fh.enums import Kind, Side, State
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.session.protocol import SessionError
from fh.settings import Address, Secret
from fh.sim.check import differences, image_matches
from fh.sim.citrius.channel import SimChannel
from fh.sim.citrius.listings import Listing
from fh.sim.citrius.server import BookServerPeer
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.market import Action, Expected, ReferenceBook
from fh.sim.venue import Plan
from ringbuf.segment import Segment
from tools.simulation import WrongBook

EPOCH = 1_797_606_000.0
STEP = 0.004
FAULTY_SECONDS = 1.2
HEALING_SECONDS = 15.0


def choose_settings(rng: random.Random, wire: Wire) -> CitriusFeed:
    feed_format = rng.choice(("depth",) * 5 + get_args(Format))
    addresses = [Address("127.0.0.1", port) for port in range(1, 5)]
    return CitriusFeed(
        format=feed_format,
        instrument=rng.choice(("equities",) * 5 + ("options",)),
        quote_source="tvitch",
        book_server=BookServer(
            addresses=(addresses[0],), account=Secret("a"), password=Secret("b"), timeout=rng.choice((0.05, 1))
        ),
        lines=(lines := tuple(Channel(a=addresses[n], b=addresses[n + 1]) for n in rng.choice(((0,), (0, 2))))),
        channels=(1, 2)[: len(lines)],
        symbols=rng.choice(((), (), ("AAPL", "IBM", "F"))),
        participant_quotes=feed_format == "consolidated",
        depth=rng.choice((1, 3, 100)) if feed_format == "depth" else 1,
        recovery_buffer=rng.choice((8, 64, 4096)),
        silence_timeout=rng.choice((0.3, 30)),
        gap_buffer_bytes=1 << 16,
        max_instruments=256,
        max_orders=4096,
        max_levels=1024,
        event_ring=1 << 14,
        update_ring=1 << 11,
        wire=wire,
    )


class Simulation:
    def __init__(self, seed: int, wire: Wire = Wire()) -> None:  # noqa: B008
        self.rng = rng = random.Random(seed)
        self.settings = choose_settings(rng, wire)
        faults = tuple(fault for fault in CitriusVenue.FAULTS if rng.random() < 0.7)
        self.venue = CitriusVenue({"feed": self.settings}, Plan(seed, 1000, faults, rng.choice((0.03, 0.1, 0.3))))
        self.now = EPOCH
        self.checked = 0
        self.history: dict[tuple[int, str], list[tuple[int, Expected]]] = defaultdict(list)  # by source and symbol
        for channel in self.venue.channels["feed"]:
            channel.on_message = partial(self._remember, channel)
        self.segment = Segment.private(self.settings.layout())
        self.feed = Feed("feed", self.segment)
        self.updates, self.events = self.feed.updates(), self.feed.events()
        self.rebuilt: dict[int, ReferenceBook] = defaultdict(ReferenceBook)
        self.to_receiver: deque[bytes] = deque()
        self.to_session: deque[bytes] = deque()
        self.peer: BookServerPeer | None = None

    def run(self) -> Counter[str]:
        while self.now < EPOCH + self.rng.choice((0, 0.05, 0.2)):  # a late join
            self.now += STEP
            deque(self.venue.advance(self.now), 0)
        self._start_session()
        self._start_receiver()
        while self.now < EPOCH + FAULTY_SECONDS:
            self._step()
            if self.rng.random() < 0.002:
                self.rng.choice((self._start_session, self._start_receiver))()
        self.venue.trading = False
        expected = self.venue.expected("feed")
        while problems := self.venue.violations + differences(self.feed, expected) + self._feed_state():
            if self.now > EPOCH + HEALING_SECONDS:
                raise WrongBook(f"not healed: {problems}")
            for _ in range(10):
                self._step()
        report = feed_report(self.feed)
        counted = ("gaps", "upstream_gaps", "snapshots", "snapshots_too_old", "snapshots_refused", "recovery_overflows")
        return Counter({key: report[key] for key in counted}, live_images=self.checked)

    def _feed_state(self) -> list[str]:
        return [] if self.feed.state == State.LIVE else [f"the feed is {self.feed.state.name}"]

    def _start_receiver(self) -> None:
        """Also what a kill and a restart come to: the segment and the link are all that is left."""
        self.segment.header["generation"] += 1
        self.engine = Engine(self.settings, self.settings.publisher(self.segment, wall_clock=False))
        self.lines: dict[Address | None, int] = {}
        self.recovery = Recovery(self.settings, self.engine, self.to_session.append, self._listen)
        self._check()

    def _start_session(self) -> None:
        self.relay = Relay(self.settings, self.to_receiver.append)
        self.peer = None

    def _listen(self, channels: list[Channel]) -> None:
        self.engine.set_channels(channels)
        for channel in channels:
            self.lines |= {channel.a: len(self.lines), channel.b: len(self.lines) + 1}

    def _step(self) -> None:
        self.now += STEP
        ts = int(self.now * 1e9)
        for address, datagram in self.venue.advance(self.now):
            if address in self.lines:
                self.engine.receive(self.lines[address], datagram, ts)
                self._check()
        self.engine.tick(ts)
        self._check()
        self._carry_tcp(ts)
        for _ in range(min(len(self.to_receiver), self.rng.randrange(4))):
            self.recovery.on_packet(self.to_receiver.popleft(), self.now, ts)
            self._check()
        self.recovery.step(self.now)
        self._check()

    def _carry_tcp(self, ts: int) -> None:
        relay = self.relay
        if self.peer is None:
            self.peer = BookServerPeer(*self.venue.services.values())
            relay.on_connect(self.now)
        while self.to_session:
            relay.on_packet(self.to_session.popleft())
        self.peer.on_data(bytes(relay.outgoing), self.now)
        relay.outgoing.clear()
        self.peer.on_tick(self.now)
        size = self.rng.choice((50, 1000, 20_000))
        relay.on_data(bytes(self.peer.outgoing[:size]), ts, self.now)
        del self.peer.outgoing[:size]
        if self.peer.closing:
            relay.on_disconnect(SessionError("closed"))
            relay.established, self.peer = False, None

    def _remember(self, channel: SimChannel, listing: Listing) -> None:
        for symbol, expected in listing.expected().items():
            self.history[channel.source, symbol].append((channel.seq, expected))

    def _check(self) -> None:
        events = self.events.poll()
        if len(events) and self.settings.format == "depth":
            self._rebuild(events)
        images = self.updates.poll()
        for image in images[images["state"] == State.LIVE] if len(images) else ():
            instrument, seq = int(image["instrument"]), int(image["seq"])
            channel = self.feed.instruments()["channel"][instrument]
            symbol = self.feed.symbol(instrument)
            past = self.history[int(self.segment.region("channels")["source_id"][channel]), symbol]
            index = bisect_right(past, seq, key=lambda entry: entry[0])
            if index == 0 or not image_matches(image, past[index - 1][1]):
                raise WrongBook(f"{symbol} was published as live at {seq}, and was not the venue's book")
            self.checked += 1
        if self.settings.format == "depth":
            for instrument, image in {int(image["instrument"]): image for image in images}.items():
                if image["state"] == State.LIVE and not image_matches(image, self.rebuilt[instrument].expected()):
                    raise WrongBook(f"{self.feed.symbol(instrument)} is not the book that its events build")

    def _rebuild(self, events: np.ndarray) -> None:
        for instrument, kind, side, order_id, price, size, other_id in events[
            ["instrument", "kind", "side", "order_id", "price", "size", "other_id"]
        ].tolist():
            if kind == Kind.CLEAR:
                self.rebuilt[instrument].orders.clear()
            elif kind <= Kind.EXECUTE:
                with suppress(KeyError):  # the message that proved the book damaged
                    new_id = other_id if kind == Kind.REPLACE else 0
                    self.rebuilt[instrument].apply(Action(kind, order_id, Side(side), price, size, new_id))


def run(seed: int) -> Counter[str]:
    return Simulation(seed).run()
