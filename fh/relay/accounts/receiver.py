"""The far host's side of a feed's accounts, with no I/O and no clock.

An account is live only while it is live at the origin, and this host has all that was published there `timeout` ago.
"""

import itertools
import math
import random
from dataclasses import dataclass, field

from msgspec.structs import replace

from fh.accounts.entries import AccountState, Entry
from fh.book.accounts import AccountPublisher, TableFull
from fh.enums import Reason, State
from fh.relay.accounts import wire
from fh.relay.settings import RelayFeed
from fh.relay.wire import RENEW_SECONDS, Malformed, Outgoing
from fh.session.retry.backoff import Backoff

ASKS_PER_TIMEOUT = 5
FAILOVER_SECONDS = 5.0  # with no live account at one origin, before the next is tried
MAX_HELD = 1 << 17  # entries, which is more than a restatement can have


@dataclass
class _Attempt:
    number: int
    origin: str
    heard_at: float
    useful_at: float
    stream: int | None = None
    next_news: int = 0
    as_of: float = -math.inf
    held: list[Entry] = field(default_factory=list)
    states: dict[str, AccountState] | None = None  # the origin's, once it has restated them


class Receiver:
    def __init__(self, settings: RelayFeed, publisher: AccountPublisher) -> None:
        self._settings, self._publisher = settings, publisher
        self._id = random.getrandbits(63)
        self.subjects = {wire.news_subject(origin, self._id) for origin in settings.origins}
        self._origins, self._numbers = itertools.cycle(settings.origins), itertools.count()
        self._attempt: _Attempt | None = None
        self._loss = Reason.STARTING  # why no attempt is being answered
        self._ask_at = 0.0
        self._waits = Backoff(0.1, 10)
        self._problem = self._notice = ""

    def tick(self, now: float, outage: Reason, problem: str) -> Outgoing:
        """Call before each beat. The `outage` is why the connection to NATS is down, or NONE."""
        attempt, settings = self._attempt, self._settings
        if attempt and outage:
            self._lose(outage, now)
        elif attempt and len(settings.origins) > 1:  # a lone one is waited for, as it may be busy restating
            if self._is_silent(attempt, now):
                self._lose(Reason.RELAY_SILENT, now)
            elif now - attempt.useful_at > FAILOVER_SECONDS:
                self._lose(Reason.NEW_SOURCE, now)
        self._loss, self._problem = outage or self._loss, problem
        self._show(now)
        if outage or now < self._ask_at:
            return []
        self._ask_at = now + min(settings.timeout / ASKS_PER_TIMEOUT, RENEW_SECONDS)
        attempt = self._attempt = self._attempt or _Attempt(next(self._numbers), next(self._origins), now, now)
        want = wire.Want(wire.VERSION, self._id, attempt.number, now, settings.accounts)
        return [(wire.ask_subject(attempt.origin), wire.encode(want))]

    def on_message(self, data: bytes, now: float) -> None:
        self._publisher.count("messages")
        try:
            self._on_news(wire.decode(data, wire.News), now)
        except (Malformed, TableFull) as error:
            self._publisher.count("malformed", isinstance(error, Malformed))
            self._lose(Reason.MALFORMED if isinstance(error, Malformed) else Reason.ORDERS_FULL, now)
        self._show(now)

    def _on_news(self, news: wire.News, now: float) -> None:
        attempt = self._attempt
        if attempt is None or news.attempt != attempt.number:
            return
        if attempt.stream not in (None, news.stream):
            if self._is_silent(attempt, now):  # the relay has restarted, or had forgotten us
                self._lose(Reason.RELAY_SILENT, now)
            return
        if news.number != attempt.next_news:
            if news.number > attempt.next_news:  # or else a server has delivered it again
                self._lose(Reason.RELAY_GAP, now)
            return
        attempt.stream, attempt.next_news, attempt.heard_at = news.stream, news.number + 1, now
        attempt.held += news.entries
        if len(attempt.held) > MAX_HELD or any(entry.account not in self._settings.accounts for entry in news.entries):
            raise Malformed("it has more than was asked for")
        if news.is_whole:
            entries, attempt.held, attempt.as_of = attempt.held, [], min(news.as_of, now)
            self._apply(attempt, entries, now)

    def _apply(self, attempt: _Attempt, entries: list[Entry], now: float) -> None:
        restates, states = attempt.states is None, attempt.states or {}
        attempt.states = states | {entry.account: entry for entry in entries if isinstance(entry, AccountState)}
        if self._is_late(attempt, now):
            entries = [_held_back(entry) if isinstance(entry, AccountState) else entry for entry in entries]
        elif any(state.live for state in attempt.states.values()):
            attempt.useful_at = now
        if restates:
            self._publisher.count("connections")
            self._publisher.restate(entries, Reason.REFUSED)
        else:
            self._publisher.take(entries)
            self._waits.reset()

    def _is_silent(self, attempt: _Attempt, now: float) -> bool:
        return now - attempt.heard_at > self._settings.timeout

    def _is_late(self, attempt: _Attempt, now: float) -> bool:
        return now - attempt.as_of > self._settings.timeout

    def _lose(self, reason: Reason, now: float) -> None:
        """What costs the relay a restatement is repeated ever more slowly."""
        was_answered = self._attempt is not None and self._attempt.stream is not None
        self._attempt, self._loss = None, reason
        self._ask_at = now + self._waits.delay() if was_answered else now

    def _show(self, now: float) -> None:
        attempt, publisher, lines = self._attempt, self._publisher, [self._problem]
        is_silent = attempt is not None and self._is_silent(attempt, now)
        if is_silent:
            self._loss = Reason.RELAY_SILENT
        if attempt is None or attempt.states is None or is_silent:
            publisher.set_all_stale(self._loss)
            if self._loss == Reason.RELAY_SILENT:
                lines.append("no origin answers: is `fh relay --accounts-only` running, and may this user reach it?")
        else:
            for account in self._settings.accounts:
                if account not in attempt.states:
                    lines.append(f"{account}: {attempt.origin} has no such account")
                state = attempt.states.get(account, AccountState(account=account, reason=Reason.REFUSED))
                publisher.put(_held_back(state) if self._is_late(attempt, now) else state)
        publisher.flush()
        if (notice := "\n".join(filter(None, lines))) != self._notice:
            self._notice = notice
            publisher.notify(notice)


def _held_back(state: AccountState) -> AccountState:
    return replace(state, state=State.STALE, reason=Reason.RELAY_SILENT) if state.live else state
