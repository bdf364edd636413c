"""The relay's side of one feed's accounts, with no I/O: give it the asks, and call `step` often."""

import logging
import random
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

from fh.accounts.entries import Entry
from fh.errors import Overrun
from fh.reader.follower import Follower
from fh.relay.accounts import wire
from fh.relay.wire import LEASE_SECONDS, Malformed, Outgoing

log = logging.getLogger(__name__)

MAX_FAR_HOSTS = 64


@dataclass
class _Stream:
    want: wire.Want
    follower: Follower
    heard_at: float
    id: int = field(default_factory=lambda: random.getrandbits(63))
    number: int = 0
    owes_answer: bool = True

    def tell(self, entries: list[Entry], max_payload: int) -> Iterator[wire.News]:
        want, pieces, self.owes_answer = self.want, list(wire.pieces(entries, max_payload)), False
        for piece in pieces:
            yield wire.News(wire.VERSION, want.attempt, self.id, self.number, want.asked_at, piece is pieces[-1], piece)
            self.number += 1


class Sender:
    def __init__(self, origin: str, follow: Callable[[Collection[str]], Follower]) -> None:
        self.origin = origin
        self._follow = follow
        self._streams: dict[int, _Stream] = {}  # by far host

    def on_ask(self, data: bytes, now: float) -> None:
        try:
            want = wire.decode(data, wire.Want)
        except Malformed as error:
            log.warning("%s: a far host's message was ignored: %s", self.origin, error)
            return
        stream = self._streams.get(want.far_host)
        if stream and want.attempt == stream.want.attempt:
            stream.want, stream.heard_at, stream.owes_answer = want, now, True
        elif stream is None and len(self._streams) >= MAX_FAR_HOSTS:
            log.warning("%s: a far host was ignored, as %d have its accounts already", self.origin, MAX_FAR_HOSTS)
        elif stream is None or want.attempt > stream.want.attempt:
            self._streams[want.far_host] = _Stream(want, self._follow(want.accounts), now)

    def step(self, now: float, max_payload: int) -> Outgoing:
        """A restatement may take a quarter of a second, so a step has one at most, and the others' news goes on."""
        outgoing: Outgoing = []
        joiner = next((stream for stream in self._streams.values() if stream.number == 0), None)
        for far_host, stream in list(self._streams.items()):
            if stream.number == 0 and stream is not joiner:
                continue
            try:
                entries = stream.follower.poll() if now - stream.heard_at < LEASE_SECONDS else None
            except Overrun:
                entries = None
            if entries is None:
                del self._streams[far_host]
            elif entries or stream.owes_answer:
                subject = wire.news_subject(self.origin, far_host)
                outgoing += [(subject, wire.encode(news)) for news in stream.tell(entries, max_payload)]
        return outgoing
