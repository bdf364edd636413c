"""A vendor's session joined to its simulator in memory, and then fed damaged copies of what that sent."""

import itertools
import random
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import fh
from fh.bo.session import BoSession
from fh.book.publisher import Publisher
from fh.config import loader
from fh.config.settings import Address
from fh.lightspeed.session import LightspeedSession
from fh.rithmic.ticker.session import Ticker
from fh.session.feed import FeedSession
from fh.session.protocol import SessionError
from fh.session.retry.logins import Retry
from fh.sim.check import differences
from fh.sim.vendors import venue_of
from fh.sim.venue import Peer, Plan
from ringbuf.segment import Segment
from tools.fuzz.mutation import Outcomes, check_sound, mutate, pick

TURN = 0.02
INPUTS_PER_LOGIN = 50
SMALL = {"max_instruments": 64, "max_orders": 2000, "max_levels": 2000, "event_ring": 1024, "update_ring": 1024}


class Wired:
    def __init__(self, source: str, make_session: Callable[..., FeedSession], seed: int, **changes: object) -> None:
        ports = itertools.count(1)
        with tempfile.NamedTemporaryFile("w") as file:
            print(
                'name = "x"',
                venue_of(source).demo_config(lambda: Address("127.0.0.1", next(ports))),
                sep="\n",
                file=file,
            )
            file.flush()
            ((self.name, settings),) = loader.load(Path(file.name)).feeds.items()
        settings = type(settings)(
            **{key: getattr(settings, key) for key in settings.__struct_fields__} | SMALL | changes
        )
        self.venue = venue_of(source)({self.name: settings}, Plan(seed, rate=1.5 / TURN))
        self.listeners = self.venue.listeners()
        publisher = Publisher(Segment.private(settings.layout()), wall_clock=False)
        self.feed, self.session = fh.Feed(self.name, publisher.segment), make_session(settings, publisher)
        self.peer: Peer | None = None
        self.now = 1_797_613_200.0

    def turn(self) -> bytes:
        """Returns what the server sent."""
        self.now += TURN
        data = b""
        try:
            if self.peer is None:
                if (accept := self.listeners.get(self.session.endpoints[0].address)) is None:
                    raise SessionError("a damaged redirect leads nowhere")
                self.peer = accept()
                self.session.on_connect(self.now)
            self.session.on_tick(self.now)
            if self.session.outgoing:
                self.peer.on_data(bytes(self.session.outgoing), self.now)
                self.session.outgoing.clear()
            list(self.venue.advance(self.now))
            self.peer.on_tick(self.now)
            if data := bytes(self.peer.outgoing):
                self.peer.outgoing.clear()
                self.session.on_data(data, int(self.now * 1e9), self.now)
            if self.peer.closing:
                raise SessionError("closed")
        except SessionError as error:
            self.hang_up(error)
        return data

    def hang_up(self, error: SessionError) -> None:
        if self.peer is not None:
            self.peer.closed = True
        self.session.outgoing.clear()
        if error.retry is not Retry.NOW:
            self.session.endpoints.append(self.session.endpoints.pop(0))
        self.session.on_disconnect(error)
        self.session.established, self.peer = False, None

    def turn_until(self, condition: Callable[[], object]) -> None:
        for _ in range(20_000):
            if condition():
                return
            self.turn()
        raise AssertionError(f"the session did not recover: {differences(self.feed, self.venue.expected(self.name))}")


def fuzz_session(wired: Wired, rng: random.Random, header_bytes: int = 0) -> Outcomes:
    """A login costs far more than an input, so several inputs may follow one that would have ended the connection.

    With `header_bytes`, most damage spares a frame's header and length, and so reaches what is inside.
    """
    corpus = [data[:2000] for data in (wired.turn() for _ in range(150)) if data]
    wired.venue.trading, after_login = False, corpus[4:]
    with suppress(GeneratorExit):
        for count in itertools.count(1):
            if header_bytes and count % INPUTS_PER_LOGIN:
                data = mutate(rng, pick(rng, after_login), start=header_bytes, resize=False)
            else:
                data = mutate(rng, pick(rng, corpus))
            try:
                wired.session.on_data(data, 1, wired.now)
                outcome = "accepted"
            except SessionError as error:
                assert str(error).isprintable()
                outcome = "refused"
            if count % INPUTS_PER_LOGIN == 0:
                check_sound(wired.feed)
                wired.hang_up(SessionError("damaged books ignore what comes, so start afresh"))
                wired.turn_until(lambda: wired.session.established)
                for _ in range(3):
                    wired.turn()
            yield outcome
    wired.hang_up(SessionError("the end"))
    wired.turn_until(lambda: not differences(wired.feed, wired.venue.expected(wired.name)))


def lightspeed(rng: random.Random) -> Outcomes:
    return fuzz_session(Wired("lightspeed", LightspeedSession, rng.randrange(1000)), rng)


def bo(rng: random.Random) -> Outcomes:
    wired = Wired("bo", partial(BoSession, wall_clock=lambda: int(wired.now * 1e9)), rng.randrange(1000))
    return fuzz_session(wired, rng)


def rithmic(rng: random.Random) -> Outcomes:
    wired = Wired("rithmic", Ticker, rng.randrange(1000), book=rng.choice(("orders", "levels", "top")))
    return fuzz_session(wired, rng, header_bytes=8)
