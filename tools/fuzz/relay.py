"""A relay and a far host joined in memory, and each then fed damaged copies of what the other sent."""

import itertools
import random
from collections import deque
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import msgspec

import fh
from fh.accounts.layout import accounts_layout
from fh.book.accounts import AccountPublisher
from fh.reader.accounts.ledger import Ledgers
from fh.reader.feed import Feed
from fh.reader.follower import Follower
from fh.relay import wire
from fh.relay.accounts.receiver import Receiver
from fh.relay.accounts.sender import Sender
from fh.relay.settings import RelayFeed
from ringbuf import files
from ringbuf.segment import Segment
from tests.accounts.support import fill, order, position
from tools.fuzz.mutation import Outcomes, mutate, mutate_value, pick
from tools.simulation.relay.hosts import FarHost, Network, RelayHost
from tools.simulation.relay.origin import Origin

ORIGIN, SERVERS = "one.feed", ("nats://127.0.0.1",)
SMALL = {"max_instruments": 16, "max_orders": 2000, "max_levels": 2000, "event_ring": 1024, "update_ring": 1024}
INPUTS_PER_RESTART = 500
TWINS = 6  # of each message, as making one costs more than reading it
REFUSAL = wire.encode(0, wire.Refusal("it is full"))


class _Origin(Origin):
    """It keeps no history of its books."""

    def _flush(self) -> None:
        self.publisher.flush()


def books(rng: random.Random) -> Outcomes:
    """Each input is a damaged twin of a real message, and comes just before it, so that it fits the state it meets."""
    network = Network(rng)
    origin = _Origin(rng, rng.choice(("orders", "orders", "levels", "top")), 3, 1)
    relay = RelayHost(network, ORIGIN, origin.attach, rng.choice((1024, 4096)))
    far = FarHost(network, RelayFeed(servers=SERVERS, origin=ORIGIN, depth=rng.choice((2, 3)), **SMALL))
    outcomes: deque[str] = deque()

    def damage(subject: str, data: bytes) -> None:
        name = type(wire.decode(data)[1]).__name__.lower()
        for _ in range(pick(rng, (0, TWINS, 2 * TWINS)) if len(data) > wire.BATCH.size else 1):
            if subject in relay.subjects:
                if rng.random() < 0.6:  # there are many asks, and little in them
                    continue
                relay.sender.on_ask(_twin(rng, data), relay.now)
                relay.sender.outgoing[:] = [each for each in relay.sender.outgoing if each[0] in far.subjects]
                outcomes.append(name)
            elif subject in far.subjects:
                is_refusal = rng.random() < 0.01
                is_sound = _give(far, subject, _twin(rng, REFUSAL if is_refusal else data))
                outcomes.append(("refusal" if is_refusal else name) if is_sound else "malformed")
                if not is_sound:
                    break  # the books are lost, so the next would get nowhere

    network.on_publish = lambda subject, data: network.agenda.at(0, partial(damage, subject, data))
    with suppress(GeneratorExit), patch.object(files, "free_bytes", lambda: 16 << 20):
        for count in itertools.count(1):
            while not outcomes:
                origin.heal()
                origin.trade()
                if rng.random() < 0.05:
                    origin.relist()
                network.step(0.05)
            if count % INPUTS_PER_RESTART == 0:
                assert far.receiver._notice.replace("\n", "").isprintable()
                assert (Feed("far", far.segment).books()["state"] <= 2).all()
                far.restart()
            yield outcomes.popleft()
    network.on_publish = lambda *_: None
    network.step(0.05)
    _check_recovery(network, origin, relay, far)


def _twin(rng: random.Random, data: bytes) -> bytes:
    choice = rng.random()
    if choice < 0.05 or len(data) == wire.BATCH.size:
        return mutate(rng, data)
    if data[3] == wire.BATCH_TYPE:
        return mutate(rng, data, start=wire.BATCH.size + (choice > 0.1) * wire.GROUP.size, resize=choice < 0.07)
    return data[: wire.HEADER.size] + _twin_of_msgpack(rng, data[wire.HEADER.size :])


def _twin_of_msgpack(rng: random.Random, data: bytes) -> bytes:
    if rng.random() < 0.1:
        return mutate(rng, data)
    value = msgspec.msgpack.decode(data)
    if bulk := [key for key in ("books", "groups", "entries") if value.get(key) and rng.random() < 0.6]:
        return msgspec.msgpack.encode(value | {key: mutate_value(rng, value[key]) for key in bulk})
    return msgspec.msgpack.encode(mutate_value(rng, value))


def _give(far: FarHost, subject: str, data: bytes) -> bool:
    """Whether it was not malformed. A batch does not use up its number, or those after it would be passed over."""
    receiver = far.receiver
    stream, counters = receiver._stream, receiver._counters
    expected, malformed = stream and stream.next_batch, counters["malformed"]
    receiver.on_message(subject, data, far.now)
    if stream and expected is not None and stream.next_batch == expected + 1:
        stream.next_batch = expected
    return counters["malformed"] == malformed


def _check_recovery(network: Network, origin: Origin, relay: RelayHost, far: FarHost) -> None:
    relay.sender.close()  # nothing shows damage to a record's own fields, so only a new stream is sure to be right
    origin.heal()
    for _ in range(400):
        network.step(0.05)
        feed = Feed("far", far.segment)
        pairs = [(feed.book(symbol), origin.feed.book(symbol)) for symbol in origin.books if symbol in feed]
        is_there = far.receiver._stream and far.receiver._stream.id in relay.sender.streams
        if is_there and len(pairs) == len(origin.books) and all(ours.top().live for ours, _ in pairs):
            assert all(ours.levels().tolist() == theirs.levels().tolist() for ours, theirs in pairs)
            return
    raise AssertionError("the far host did not recover")


def accounts(rng: random.Random) -> Outcomes:
    """The far host reads damaged twins of a restatement, each as the next news. The relay reads those of its asks."""
    origin = AccountPublisher(Segment.private(accounts_layout()), ("A", "B"))
    bracket = fh.Bracket(account="A", order_id="1", leg="stop", ticks=4, size=1)
    rows = [position(2), order("1"), bracket, fh.Balance(account="A", cash=5), fh.RiskLimit(account="A", product="ES")]
    origin.take([fill(1), fill(2), *rows])
    origin.set_state("A", fh.State.LIVE)
    origin.flush()
    ledgers = Ledgers(origin.segment)
    market: Any = SimpleNamespace(_ledgers_of=lambda _: ledgers)
    settings = RelayFeed(servers=SERVERS, origin=ORIGIN, accounts=("A", "B"))
    segment = Segment.private(accounts_layout())
    receiver, now, entries = Receiver(settings, AccountPublisher(segment, settings.accounts)), 0.0, []
    while True:
        sender, now = Sender(ORIGIN, partial(Follower, market, "feed")), now + 0.2
        receiver._ask_at = now  # with no wait after a refusal
        for _, ask in receiver.tick(now, fh.Reason.NONE, ""):
            sender.on_ask(_twin_of_msgpack(rng, ask), now)
            yield "want"
            if not entries or rng.random() < 0.01:
                sender.on_ask(ask, now)
                sent = [msgspec.msgpack.decode(data) for _, data in sender.step(now, 4096)]
                entries = max(entries, *(each["entries"] for each in sent), [], key=len)
            attempt = receiver._attempt
            while attempt and receiver._attempt is attempt and rng.random() < 0.98:
                news = {"version": 1, "attempt": attempt.number, "stream": attempt.stream or 0, "as_of": now}
                news |= {"number": attempt.next_news, "is_whole": True, "entries": [pick(rng, entries or [{}])]}
                receiver.on_message(_twin_of_msgpack(rng, msgspec.msgpack.encode(news)), now)
                yield "news" if receiver._attempt is attempt else "refused"
