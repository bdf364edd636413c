"""What every kind of book shares: its contract's subscription, and leaving `live` to heal with backoff."""

import logging
import math
from typing import TYPE_CHECKING, ClassVar

from fh.enums import Reason, State, Statistic
from fh.retry.backoff import Backoff
from fh.rithmic.plant import Refusal
from fh.rithmic.schema import Message, pb
from fh.rithmic.settings import Symbol
from fh.rithmic.statistics import STATISTIC_BITS, Statistics

if TYPE_CHECKING:
    from fh.rithmic.ticker import Ticker

log = logging.getLogger(__name__)

STABLE_SECONDS = 30.0  # a book that fails sooner waits longer the next time
MAX_UNQUOTED_SECONDS = 1800.0  # the longest wait before asking again for a book that never came
TOO_BIG = "an update did not fit: see out_of_range, invalid_orders, orders_full and levels_full"


class Book:
    """Lasts as long as its subscription, so never beyond one connection."""

    PUSH: ClassVar[type]  # the message that updates it
    BITS: ClassVar[int] = 0  # the update bits that ask for that message

    def __init__(self, ticker: "Ticker", name: str) -> None:
        self.ticker = ticker
        self.publisher = ticker.publisher
        self.writer = ticker.writer
        self.name = name
        self.contract = Symbol.parse(name).fields
        self.instrument = ticker.books[name]
        self.statistics = Statistics(ticker, name)
        self.state = State.SYNCING
        self.overdue_at = self.ask_again_at = math.inf  # set while a granted subscription has brought no book
        self._subscribed = self._refused = self._starting = False
        self._streaming = False  # changes are coming that would pass for a new subscription's whole book
        self._unquoted_backoff = Backoff(2 * ticker.timeout, MAX_UNQUOTED_SECONDS)
        self._backoff = Backoff(0.2, 60)
        self._heal_at = self._live_at = math.inf
        self._tags: list[str] = []

    def on_update(self, message: Message) -> None:
        raise NotImplementedError

    def reset(self) -> None:
        """Forget everything that was learnt of the book."""

    def start_when_clear(self) -> None:
        """Updates are discarded until the contract's earlier subscriptions have ended, and a new book would be too."""
        self._starting = self.name in self.ticker.cancelling
        if not self._starting:
            self.start()

    def restart(self) -> None:
        self._heal_at = self.ask_again_at = math.inf
        self._tags = self._tags[-2:]
        self.state = State.SYNCING
        self.reset()
        self.ticker.resync(self.instrument)
        if self._subscribed and self.BITS:  # subscribing afresh is the only way to be sent the whole book
            self._cancel(self.BITS)
        self.start_when_clear()

    def start(self) -> None:
        """Ask for the book, and for whatever else the contract is not yet subscribed to."""
        bits = self.BITS
        if not self._subscribed:
            bits |= STATISTIC_BITS
            self.publisher.restate(self.instrument, Statistic.RESET)
        if bits:
            self._tags.append(self.ticker.request(self._market_data(pb.SUBSCRIBE, bits), self._on_subscribed))
        if not self._subscribed:
            reference = pb.RequestReferenceData(**self.contract)
            self._tags.append(self.ticker.request(reference, on_frame=self.statistics.on_reference))
        self._subscribed = True

    def stop(self) -> None:
        for tag in self._tags:
            self.ticker.forget(tag)
        if self._subscribed:
            self._subscribed = False
            self._cancel(self.BITS | STATISTIC_BITS)

    def on_chores(self, now: float) -> None:
        if now >= self._heal_at:
            self.restart()
        elif self._starting:
            self.start_when_clear()

    def go_live(self) -> None:
        if self._refused:
            self._refused = False
            self.publisher.add(self.name.encode())
        self.state = State.LIVE
        self._live_at = self.ticker.now
        self.overdue_at = math.inf
        self._unquoted_backoff.reset()
        self.publisher.set_live(self.instrument)
        self.publisher.count("snapshots")
        self.ticker.report(self.name, None)

    def fail(self, reason: str, counter: str | None = None) -> None:
        """The book is in doubt. It is emptied, so that its room goes to the others."""
        if counter:
            self.publisher.count(counter)
        if self._give_up(reason):
            self.publisher.count("resyncs")
            self.ticker.report(self.name, f"{self.name}: {reason}")

    def refuse(self, reason: str) -> None:
        """The server will not give the book. That may pass, as after maintenance, so it is asked again."""
        self.publisher.count("snapshots_refused")
        self._give_up(reason)
        self._refused = True
        self.ticker.refuse(self.name, reason)

    def _give_up(self, reason: str) -> bool:
        if self.state == State.STALE:
            return False
        if self.state == State.LIVE:
            log.warning("%s is no longer live: %s", self.name, reason)
            if self.ticker.now - self._live_at > STABLE_SECONDS:
                self._backoff.reset()
        self.state = State.STALE
        self._starting = False
        self.overdue_at = math.inf
        self._heal_at = self.ticker.now + self._backoff.delay()
        self.publisher.set_stale(self.instrument, Reason.UNKNOWN)
        self.publisher.clear(self.instrument, 0)
        self.reset()
        return True

    def _on_subscribed(self, refusal: Refusal | None) -> None:
        if refusal is not None:
            self.stop()  # a part of it may have been granted
            self.refuse(f"the subscription failed: {refusal}")
        elif self.BITS and self.state == State.SYNCING:
            self.overdue_at = min(self.overdue_at, self.ticker.now + self.ticker.timeout)
            self.ask_again_at = self.ticker.now + self._unquoted_backoff.delay()

    def _cancel(self, bits: int) -> None:
        self.ticker.cancel(self.name, self._market_data(pb.UNSUBSCRIBE, bits), must_succeed=self._streaming)
        self._streaming = False

    def _market_data(self, request: int, bits: int) -> Message:
        return pb.RequestMarketDataUpdate(**self.contract, request=request, update_bits=bits)
