"""A feed session for a protocol in which only a new connection gives a new snapshot."""

import logging
from collections import OrderedDict
from collections.abc import Iterable

from fh.book.publisher import Publisher
from fh.config.settings import FeedSettings
from fh.enums import Reason
from fh.session.feed import FeedSession
from fh.session.protocol import Endpoint, SessionError
from fh.session.retry.backoff import CALM_SECONDS, RetryQueue, Schedule
from fh.session.retry.logins import Retry
from fh.session.retry.window import RequestWindow

log = logging.getLogger(__name__)

OPEN_SUBSCRIPTIONS = 256
# A reconnection interrupts every book. A book that keeps failing waits ever longer for one, without slowing the
# repair of another. The second wait is the whole feed's, for when many books fail in turn.
BOOK_RESYNCS = Schedule(0.1, 60)
FEED_RESYNCS = Schedule(0.1, 10)


class ReconnectingSession(FeedSession):
    """Sends subscriptions a window at a time. A subclass closes each in `window` when it has been answered."""

    def __init__(
        self,
        publisher: Publisher,
        settings: FeedSettings,
        endpoints: Iterable[Endpoint],
        timeout: float,
        patience: float,
    ) -> None:
        """A subscription times out after `patience` seconds with no progress."""
        self.window: RequestWindow[str] = RequestWindow(OPEN_SUBSCRIPTIONS, patience)
        self._patience = patience
        self._logged_in_at = 0.0
        self._unsent: OrderedDict[str, None] = OrderedDict()
        self._damage: dict[str, str] = {}  # what is wrong with each book that needs a new connection
        self._book_waits: RetryQueue[str] = RetryQueue(BOOK_RESYNCS, CALM_SECONDS, self.show_wait)
        self._feed_wait: RetryQueue[None] = RetryQueue(FEED_RESYNCS, CALM_SECONDS)
        super().__init__(publisher, settings, endpoints, timeout)

    def send_subscription(self, symbol: str) -> bool:
        """False if none was sent."""
        raise NotImplementedError

    def on_timeout(self, symbol: str) -> None:
        raise NotImplementedError

    def logged_in(self) -> None:
        self._logged_in_at = self.now
        super().logged_in()

    def leave_if_useless(self) -> None:
        """Call while the connection gives no book. Another may reach a better server."""
        if self.now - self._logged_in_at > self._patience:
            raise SessionError("the server has given none of the books", reason=Reason.REFUSED)

    def subscribe(self, symbol: str) -> None:
        self._unsent[symbol] = None
        self.fill_window()

    def unsubscribe(self, symbol: str) -> None:
        self._unsent.pop(symbol, None)
        self._damage.pop(symbol, None)
        self._book_waits.cancel(symbol, self.now)

    def fill_window(self) -> None:
        while self._unsent and self.window.has_room:
            symbol, _ = self._unsent.popitem(last=False)
            if self.send_subscription(symbol):
                self.window.sent(symbol, self.now)

    def symbol_of(self, instrument: int) -> str:
        return self.publisher.symbols.symbol(instrument).decode()

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        """The book is stale until the next connection. The others stay live until then."""
        symbol = self.symbol_of(instrument)
        log.warning("%s needs a new snapshot: %s", symbol, why)
        self.report(symbol, f"{symbol}: {why}")
        self.publisher.count("resyncs")
        self.publisher.states.set_stale(instrument, reason)
        self.publisher.clear(instrument, 0)  # its room is of more use to the others
        self.window.close(symbol, self.now)
        if not self._damage:
            self._feed_wait.add(None, self.now)
        self._damage[symbol] = why
        self._book_waits.add(symbol, self.now)

    def replace_book(self, symbol: str) -> None:
        if symbol not in self._damage:
            self.on_doubt(self.books[symbol], Reason.REQUESTED, "an operator asked for it again")
        self._book_waits.hurry(symbol, self.now)

    def on_tick(self, now: float) -> None:
        super().on_tick(now)
        if self._damage:
            self._feed_wait.take_due(now)
            for symbol in () if self._feed_wait else self._book_waits.take_due(now, 1):
                raise SessionError(f"reconnecting for a new snapshot of {symbol}: {self._damage[symbol]}", Retry.NOW)
        if self.window or self._unsent:
            for symbol in self.window.take_expired(now):
                self.on_timeout(symbol)
            self.fill_window()
            self.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        for symbol in self._damage:
            self._book_waits.cancel(symbol, self.now)
        self._feed_wait.cancel(None, self.now)
        for pending in (self._damage, self._unsent, self.window):
            pending.clear()
        super().on_disconnect(error)
