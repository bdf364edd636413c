"""The real arbiter, recovery, session and books against a seeded, faulty venue, on a simulated clock.

Every run checks that
1. a live image is the venue's book at the image's number, and so is a book that a reader builds from events;
2. a book leaves live only for a fault of its own or of its channel, and always with a reason;
3. every book is live and right within `HEALING_SECONDS` of the last fault;
4. in no minute are there more than `MAX_DIALS` connections, `MAX_REQUESTS` requests or `MAX_CATALOGS` catalogs.
"""

import math
import random
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from contextlib import suppress
from functools import partial
from typing import get_args

import numpy as np
from msgspec.structs import replace

from fh.book.publisher import Publisher
from fh.citrius.book_server.receiver_link import LinkedClient
from fh.citrius.multicast.engine import Engine
from fh.citrius.recovery.requests import Recovery
from fh.citrius.settings import BookServer, Channel, CitriusFeed, Format, Wire
from fh.config.settings import Address, Secret
from fh.enums import Kind, Reason, Side, State
from fh.option_names import spellings
from fh.reader.feed import Feed
from fh.reader.report import feed_report
from fh.session.lifecycle import Lifecycle
from fh.session.retry.logins import LoginPolicy
from fh.sim.check import differences, image_matches
from fh.sim.citrius.channel import SimChannel
from fh.sim.citrius.listings import Listing
from fh.sim.citrius.manners import Manners
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.market import Action, Expected, ReferenceBook
from fh.sim.venue import Plan
from ringbuf.segment import Segment
from tools.simulation import WrongBook, network
from tools.simulation.network import Network
from tools.simulation.sessions import EPOCH, RateLimit

STEP, IDLE_STEP = 0.004, 0.05
FAULTY_SECONDS = 1.2
HEALING_SECONDS = 75.0  # a quiet symbol that was described in a gap is looked for after a minute
GRACE_SECONDS = 0.25  # for a heartbeat to show a loss
MAX_DIALS, MAX_REQUESTS, MAX_CATALOGS = 40, 400, 40


def choose_wire(rng: random.Random) -> Wire:
    return Wire(
        order_types=rng.choice(("replace-first", "delete-first")),
        heartbeat_number=rng.choice(("next", "next", "last")),
        snapshot_number=rng.choice(("last", "last", "next", "book")),
    )


def choose_settings(rng: random.Random, manners: Manners) -> CitriusFeed:
    feed_format = rng.choice(("depth",) * 5 + get_args(Format))
    instrument = rng.choice(("equities",) * 4 + ("options",))
    addresses = [Address("127.0.0.1", port) for port in range(1, 5)]
    servers = tuple(addresses[: rng.choice((1, 2))])
    is_tight = manners.series_expire and instrument == "options" and feed_format != "consolidated"
    return CitriusFeed(
        format=feed_format,
        instrument=instrument,
        quote_source="tvitch",
        book_server=BookServer(
            addresses=servers, account=Secret("a"), password=Secret("b"), timeout=rng.choice((0.3, 1))
        ),
        lines=(lines := tuple(Channel(a=addresses[n], b=addresses[n + 1]) for n in rng.choice(((0,), (0, 2))))),
        channels=(1, 2)[: len(lines)],
        symbols=rng.choice(((), (), ("AAPL", "IBM", "F"))),
        participant_quotes=feed_format == "consolidated",
        depth=rng.choice((1, 3, 100)) if feed_format == "depth" else 1,
        recovery_buffer=rng.choice((8, 64, 4096)),
        silence_timeout=rng.choice((0.3, 30)),
        gap_buffer_bytes=1 << 16,
        max_instruments=30 if is_tight else 512,
        max_orders=16_384,
        max_levels=2048,
        event_ring=1 << 14,
        update_ring=1 << 11,
        wire=choose_wire(rng),
    )


class Simulation:
    def __init__(self, seed: int, **misreadings: str) -> None:
        """`misreadings` are `wire` settings that the handler is given, whatever the venue does."""
        random.seed(seed)  # the jitter of every wait
        self.rng = rng = random.Random(seed)
        self.manners = Manners.choose(rng)
        truth = choose_settings(rng, self.manners)
        self.settings = replace(truth, wire=replace(truth.wire, **misreadings))
        faults = [fault for fault in CitriusVenue.FAULTS if rng.random() < 0.7]
        if truth.wire.snapshot_number == "book":  # under which an old snapshot cannot be told
            faults = [fault for fault in faults if fault != "server-behind"]
        plan = Plan(seed, rng.choice((100, 250, 600)), tuple(faults), rng.choice((0.03, 0.1, 0.3)))
        self.venue = CitriusVenue({"feed": truth}, plan, self.manners)
        (self.service,) = self.venue.services.values()
        self.now = EPOCH
        self.counts: Counter[str] = Counter()
        self.history: dict[tuple[int, str], list[tuple[int, Expected]]] = defaultdict(list)  # by source and symbol
        self.faulty_until: dict[str | None, float] = defaultdict(float)  # by symbol; None is for all
        self.venue.on_fault = self._note_fault
        for channel in self.venue.channels["feed"]:
            channel.on_message = partial(self._remember, channel)
        self.segment = Segment.private(self.settings.layout())
        self.feed = Feed("feed", self.segment)
        self.updates, self.events = self.feed.updates(), self.feed.events()
        self.rebuilt: dict[int, ReferenceBook] = defaultdict(ReferenceBook)
        self.live: set[int] = set()
        self.to_receiver: deque[bytes] = deque()
        self.to_session: deque[bytes] = deque()
        self.network = Network(rng, self.venue.listeners())
        self.saved_policy = [b""]
        self.limits = {
            "dials": RateLimit("dials", MAX_DIALS),
            "requests": RateLimit("requests", MAX_REQUESTS),
            "catalogs": RateLimit("catalogs", MAX_CATALOGS),
        }
        self.busy_at = EPOCH

    def run(self) -> Counter[str]:
        join_at = EPOCH + self.rng.choice((0, 0.05, 0.2))
        while self.now < join_at:
            self.now += STEP
            deque(self.venue.advance(self.now), 0)
        self._start_session()
        self._start_receiver()
        while self.now < EPOCH + FAULTY_SECONDS:
            self._step(STEP)
            if self.rng.random() < 0.002:
                self.rng.choice((self._start_session, self._start_receiver))()
        self._heal()
        report = feed_report(self.feed)
        counted = ("gaps", "upstream_gaps", "snapshots", "snapshots_too_old", "snapshots_refused", "recovery_overflows")
        self.counts.update({key: report[key] for key in counted})
        self.counts.update({f"most_{name}": limit.peak for name, limit in self.limits.items()})
        return self.counts

    def _heal(self) -> None:
        self.venue.trading = False
        calm_from = self.now
        if self.manners.heartbeat_is_last:  # until it has been learnt, only the next message shows a lost one
            while self.now < max(self.faulty_until.values()):
                self._step(STEP)
            self._note_fault(None, self.now)
            for channel in self.venue.channels["feed"]:
                channel.close_market()
        expected = self.venue.expected("feed")
        while problems := self.venue.violations + differences(self.feed, expected) + self._feed_state():
            if self.now > calm_from + HEALING_SECONDS:
                raise WrongBook(f"not healed: {problems}")
            for _ in range(10):
                self._step(STEP if self.now - self.busy_at < IDLE_STEP else IDLE_STEP)
        self.counts["most_healing_seconds"] = math.ceil(self.now - calm_from)

    def _feed_state(self) -> list[str]:
        return [] if self.feed.state == State.LIVE else [f"the feed is {self.feed.state.name}"]

    def _note_fault(self, symbol: str | None, until: float) -> None:
        self.faulty_until[symbol] = max(self.faulty_until[symbol], until)

    def _start_receiver(self) -> None:
        """Also what a kill and a restart come to: the segment and the link are all that is left."""
        self._note_fault(None, self.now)
        self.segment.header["generation"] += 1
        self.engine = Engine(self.settings, Publisher(self.segment, wall_clock=False))
        self.lines: dict[Address | None, int] = {}
        self.recovery = Recovery(self.settings, self.engine, self.to_session.append, self._listen)
        self._check()

    def _start_session(self) -> None:
        self.client = LinkedClient(self.settings, self.to_receiver.append)
        policy = LoginPolicy(self.saved_policy[-1], self.saved_policy.append)
        self.wire = network.Wire(Lifecycle(self.client, policy), self.network, lambda: None)

    def _listen(self, channels: list[Channel]) -> None:
        self.engine.set_channels(channels)
        for channel in channels:
            self.lines |= {channel.a: len(self.lines), channel.b: len(self.lines) + 1}

    def _step(self, seconds: float) -> None:
        self.now += seconds
        ts = int(self.now * 1e9)
        for address, datagram in self.venue.advance(self.now):
            self.engine.receive(self.lines[address], datagram, ts)
            self._check()
        self.engine.tick(ts)
        if self.to_session or self.to_receiver:
            self.busy_at = self.now
        while self.to_session:
            self.client.on_packet(self.to_session.popleft())
        self.wire.step(self.now)
        for _ in range(min(len(self.to_receiver), self.rng.randrange(8))):
            self.recovery.on_packet(self.to_receiver.popleft(), self.now, ts)
            self._check()
        self.recovery.step(self.now)
        self._check()
        totals = (self.network.dials, self.service.requests, self.service.catalogs)
        for limit, total in zip(self.limits.values(), totals, strict=True):
            limit.check(total, self.now)

    def _remember(self, channel: SimChannel, listing: Listing) -> None:
        for symbol, expected in listing.expected().items():
            self.history[channel.source, symbol].append((channel.seq, expected))

    def _symbol(self, instrument: int) -> str:
        """As the venue spells it."""
        symbol, at, participant = self.feed.symbol(instrument).partition("@")
        return spellings(symbol)[0] + at + participant

    def _check(self) -> None:
        if not self.feed._mapping.alive:  # a renewal: what is left in the old segment takes every book out
            self.counts["renewals"] += 1
            self.feed = Feed("feed", self.segment)
            self.updates, self.events = self.feed.updates("oldest"), self.feed.events("oldest")
            self.live.clear()
            self.rebuilt.clear()
        if not (self.events.backlog or self.updates.backlog):
            return
        events, images = self.events.poll(), self.updates.poll()
        for instrument, kind, state, reason in events[["instrument", "kind", "code", "properties"]].tolist():
            if kind == Kind.STATE:
                self._check_state(instrument, state, Reason(reason))
        if self.settings.format == "depth":
            self._rebuild(events)
        for image in images[images["state"] == State.LIVE] if len(images) else ():
            instrument, seq = int(image["instrument"]), int(image["seq"])
            channel, symbol = self.feed._mapping.instruments.read(instrument)["channel"], self._symbol(instrument)
            past = self.history[int(self.segment.region("channels")["source_id"][channel]), symbol]
            index = bisect_right(past, seq, key=lambda entry: entry[0])
            if index == 0 or not image_matches(image, past[index - 1][1]):
                raise WrongBook(f"{symbol} was published as live at {seq}, and was not the venue's book")
            self.counts["live_images"] += 1
        if self.settings.format == "depth":
            for instrument, image in {int(image["instrument"]): image for image in images}.items():
                if image["state"] == State.LIVE and not image_matches(image, self.rebuilt[instrument].expected()):
                    raise WrongBook(f"{self.feed.symbol(instrument)} is not the book that its events build")

    def _check_state(self, instrument: int, state: int, reason: Reason) -> None:
        if state == State.LIVE:
            self.live.add(instrument)
            return
        symbol = self._symbol(instrument).partition("@")[0]
        if reason in (Reason.NONE, Reason.UNKNOWN):
            raise WrongBook(f"{symbol} is not live, and has no reason")
        if instrument in self.live:
            if self.now > max(self.faulty_until[None], self.faulty_until[symbol]) + GRACE_SECONDS:
                raise WrongBook(f"{symbol} left live with no fault of its own: {reason.name.lower()}")
            self.live.remove(instrument)
            self.counts[f"left_{reason.name.lower()}"] += 1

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
