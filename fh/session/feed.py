"""A session that is a whole feed: it subscribes to symbols and writes their books."""

import logging
import math
import time
from collections.abc import Iterable

from fh.book.publisher import Publisher
from fh.enums import State
from fh.records import CONNECTION_PROBLEM, NO_INSTRUMENT
from fh.session.backoff import Backoff
from fh.session.loop import Loop
from fh.session.protocol import Retry, Session, SessionError
from fh.units import printable
from fh.worker import Worker

log = logging.getLogger(__name__)


class FeedSession(Session):
    """Keeps the books stale while there is no connection, and the subscriptions equal to the config's symbols.

    A subclass calls `logged_in` when it may subscribe, `resync` when a snapshot is about to replace a book,
    and makes the book live itself when the snapshot is whole.
    """

    size_decimals = 0

    def __init__(self, publisher: Publisher, symbols: Iterable[str], timeout: float) -> None:
        super().__init__(timeout)
        self.publisher = publisher
        self.books: dict[str, int] = {}  # the config's symbols, and their instruments
        self._problems: dict[tuple[str, str], str] = {}  # by subject and topic
        self.set_symbols(symbols)

    def subscribe(self, symbol: str) -> None:
        raise NotImplementedError

    def unsubscribe(self, symbol: str) -> None:
        raise NotImplementedError

    def set_symbols(self, symbols: Iterable[str]) -> None:
        wanted = dict.fromkeys(symbols)
        self.report("max_instruments", None)
        for symbol in [symbol for symbol in self.books if symbol not in wanted]:
            if self.established:
                self.unsubscribe(symbol)
            self.publisher.unlist(self.books.pop(symbol))
            for topic in [topic for subject, topic in self._problems if subject == symbol]:
                self.report(symbol, None, topic)
        for symbol in [symbol for symbol in wanted if symbol not in self.books]:
            instrument = self.publisher.add(symbol.encode(), self.size_decimals)
            if instrument == NO_INSTRUMENT:
                self.report("max_instruments", f"no room for {symbol}: raise max_instruments")
                continue
            self.books[symbol] = instrument
            if self.established:
                self.resubscribe(symbol)
        self.publisher.flush()

    def logged_in(self) -> None:
        self.established = True
        self.publisher.count("connections")
        self.report("connection", None)
        for symbol in list(self.books):
            self.resubscribe(symbol)
        self.publisher.flush()

    def resync(self, instrument: int) -> None:
        self.publisher.set_state(instrument, State.SYNCING)
        self.publisher.clear(instrument, 0)

    def refuse(self, symbol: str, reason: str) -> None:
        """The server will not give this symbol. It is reported, and no longer counts in the feed's state."""
        self.publisher.unlist(self.books[symbol])
        self.report(symbol, f"{symbol}: {reason}")

    def report(self, subject: str, problem: str | None, topic: str = "") -> None:
        """Set or clear a line of `fh status`. A symbol may have one for each topic, and all go when it is dropped."""
        key, line = (subject, topic), problem and printable(problem)
        if self._problems.get(key) == line:
            return
        self._problems.pop(key, None)
        if line is not None:
            self._problems[key] = line
        self.publisher.notify("\n".join(self._problems.values()))

    def on_disconnect(self, error: SessionError) -> None:
        self.publisher.begin(time.time_ns())
        self.publisher.set_all_stale()
        if error.retry is not Retry.NOW:
            self.report("connection", f"{CONNECTION_PROBLEM}{error}")

    def resubscribe(self, symbol: str) -> None:
        """List a symbol, and subscribe to it afresh."""
        self.report(symbol, None)
        self.resync(self.publisher.add(symbol.encode(), self.size_decimals))
        self.subscribe(symbol)


class ReconnectingSession(FeedSession):
    """For a protocol in which only a new connection gives a new snapshot.

    A subclass keeps `now`, ends the connection at `reconnect_at`, and resets `reconnect_backoff` when all is well.
    """

    def __init__(self, publisher: Publisher, symbols: Iterable[str], timeout: float) -> None:
        super().__init__(publisher, symbols, timeout)
        self.now = 0.0
        self.reconnect_backoff = Backoff(0.1, 60)
        self.reconnect_at = math.inf
        self.doubt = ""  # the first on this connection

    def on_doubt(self, instrument: int, reason: str) -> None:
        """The other books stay live until the reconnection, which is put off for longer each time."""
        symbol = self.publisher.symbol(instrument).decode()
        log.warning("%s needs a new snapshot: %s", symbol, reason)
        self.report(symbol, f"{symbol}: {reason}")
        self.publisher.count("resyncs")
        self.publisher.set_state(instrument, State.STALE)
        self.publisher.clear(instrument, 0)  # its room is of more use to the others
        if not self.doubt:
            self.doubt = f"{symbol}: {reason}"
            self.reconnect_at = self.now + self.reconnect_backoff.delay()

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self.reconnect_at, self.doubt = math.inf, ""


def run_feed(worker: Worker, session: FeedSession, *others: Session) -> None:
    """The main loop of a session feed's process."""

    def attend() -> None:
        worker.attend()
        session.set_symbols(worker.settings.symbols)

    worker.settle()
    with Loop([session, *others], spin=worker.settings.spins) as loop:
        for fd in worker.controls:
            loop.watch(fd, attend)
        try:
            while not worker.stopping:
                if loop.turn():
                    session.publisher.beat()
        finally:
            session.publisher.set_all_stale()
    session.publisher.close()
