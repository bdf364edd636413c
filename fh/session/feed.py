"""A session that is a whole feed: it subscribes to symbols and writes their books."""

import logging
import time
from collections.abc import Iterable

from fh.book.delay import DelayMonitor
from fh.book.publisher import Publisher
from fh.config.settings import FeedSettings
from fh.enums import Reason, Statistic
from fh.errors import Error
from fh.records import CONNECTION_PROBLEM, NO_INSTRUMENT
from fh.session.problems import Problems
from fh.session.protocol import Endpoint, Session, SessionError
from fh.session.retry.backoff import CALM_SECONDS, REFUSAL_RETRIES, RetryQueue
from fh.session.retry.logins import Retry
from ringbuf.segment import SegmentError

log = logging.getLogger(__name__)


class FeedSession(Session):
    """Keeps the books stale while there is no connection, and the subscriptions equal to the config's symbols.

    A subclass calls `logged_in` when it may subscribe, `resync` when a snapshot is about to replace a book,
    and makes the book live itself when the snapshot is whole. It gives `delay` the age of the news that it reads.
    """

    size_decimals = 0

    def __init__(
        self, publisher: Publisher, settings: FeedSettings, endpoints: Iterable[Endpoint], timeout: float
    ) -> None:
        Session.__init__(self, endpoints, timeout)
        self.publisher = publisher
        self.now = 0.0
        self.books: dict[str, int] = {}  # the config's symbols, and their instruments
        self.delay = DelayMonitor(settings.max_delay)
        self.refused: RetryQueue[str] = RetryQueue(REFUSAL_RETRIES, CALM_SECONDS, self.show_wait)
        self._retry_at = publisher.segment.region("retry_at")["word"]
        self._counters = publisher.segment.region("counters")
        held = range(self._counters["instruments"][0])  # by an earlier process
        self._subscribed_before = {publisher.symbols.symbol(each).decode(errors="replace") for each in held}
        self._delay_ms = 0
        self._left_out: dict[str, None] = {}  # for want of room
        self._may_renew = True
        self._problems = Problems(publisher.notify)
        self.set_symbols(settings.symbols)

    def subscribe(self, symbol: str) -> None:
        raise NotImplementedError

    def unsubscribe(self, symbol: str) -> None:
        raise NotImplementedError

    def begin_day(self) -> None:
        """The segment's symbols are from another day, so their status rows have missed nothing of this one."""
        self._subscribed_before.clear()

    def note_subscribed(self, symbol: str, instrument: int) -> None:
        """Unless it is for the first time, the status row is partial: what traded in between is not sent again."""
        if symbol in self._subscribed_before:
            self.publisher.restate(instrument, Statistic.PARTIAL)
        self._subscribed_before.add(symbol)

    def replace_book(self, symbol: str) -> None:
        """Get a new snapshot of a symbol that has not been refused."""
        raise Error("this source cannot ask for one book; `fh restart` asks for all of them")

    def ask_again(self, symbol: str) -> None:
        """For an operator."""
        if symbol not in self.books:
            raise Error("the feed does not subscribe to it")
        if not self.established:
            raise Error("the feed is not connected, and will ask for every book once it is")
        self.publisher.begin(time.time_ns())
        if symbol in self.refused:
            self.refused.hurry(symbol, self.now)
        else:
            self.replace_book(symbol)
        self.publisher.flush()

    def set_symbols(self, symbols: Iterable[str]) -> None:
        wanted = dict.fromkeys(symbols)
        self.report("max_instruments", None)
        self._left_out.clear()
        for symbol in [symbol for symbol in self.books if symbol not in wanted]:
            self.drop_symbol(symbol)
        for symbol in wanted:
            self.add_symbol(symbol)
        self.publisher.flush()

    def add_symbol(self, symbol: str) -> None:
        if symbol in self.books:
            return
        instrument = self.publisher.symbols.add(symbol.encode(), self.size_decimals)
        if instrument == NO_INSTRUMENT:
            self._left_out[symbol] = None
            self._report_left_out()
            return
        self.books[symbol] = instrument
        if self.established:
            self.resubscribe(symbol)

    def drop_symbol(self, symbol: str) -> None:
        if symbol not in self.books:
            self._left_out.pop(symbol, None)
            self._report_left_out()
            return
        if self.established:
            self.unsubscribe(symbol)
        self.refused.cancel(symbol, self.now)
        self.publisher.unlist(self.books.pop(symbol), Reason.UNLISTED)
        self._problems.drop(symbol)

    def logged_in(self) -> None:
        self.established = True
        self.publisher.count("connections")
        self.report("connection", None)
        for symbol in list(self.books):
            self.resubscribe(symbol)
        self.publisher.flush()

    def resubscribe(self, symbol: str) -> None:
        """List a symbol, and subscribe to it afresh."""
        self.refused.cancel(symbol, self.now)
        self.report(symbol, None)
        self.resync(self.publisher.symbols.add(symbol.encode(), self.size_decimals))
        self.subscribe(symbol)

    def resync(self, instrument: int, reason: Reason = Reason.RESUBSCRIBING) -> None:
        """Empty a book for its snapshot. The `reason` is used if it is still live."""
        self.publisher.states.set_syncing(instrument, reason)
        self.publisher.clear(instrument, 0)

    def refuse(self, symbol: str, why: str) -> None:
        """The server will not give this symbol now. It leaves the feed's state, and `retry` is called after a wait."""
        self.publisher.unlist(self.books[symbol], Reason.REFUSED)
        self.report(symbol, f"{symbol}: {why}")
        self.refused.add(symbol, self.now)

    def retry(self, symbol: str) -> None:
        """Ask again for a refused symbol. It stays unlisted and reported until the server gives it."""

    def show_wait(self, symbol: str, due_at: float) -> None:
        """For a RetryQueue of symbols, so that `fh why` can say when a book is next asked for."""
        if symbol in self.books:
            self._retry_at[self.books[symbol]] = int(due_at * 1e9)

    def report(self, subject: str, problem: str | None, topic: str = "") -> None:
        """Set or clear a line of `fh status`. A symbol may have one for each topic, and all go when it is dropped."""
        self._problems.report(subject, problem, topic)

    def on_tick(self, now: float) -> None:
        self.now = now
        if self._needs_renewal:
            raise SessionError("reconnecting to free the slots of dropped symbols", Retry.NOW)
        if self.established and self.refused:
            for symbol in self.refused.take_due(now):
                self.retry(symbol)
            self.publisher.flush()
        if (delay_ms := self.delay.delay_ms(now_ns := int(now * 1e9))) != self._delay_ms:
            self._counters["delay_ms"] = self._delay_ms = delay_ms
            self.publisher.states.suspend(Reason.DELAYED if self.delay.has_fallen_behind(now_ns) else Reason.NONE)
            self.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        self.publisher.begin(time.time_ns())
        self.publisher.set_all_stale(error.reason, keep_reasons=error.retry is Retry.NOW)
        if error.retry is not Retry.NOW:
            self.report("connection", f"{CONNECTION_PROBLEM}{error}")
        if self._needs_renewal:
            self._renew()

    def _report_left_out(self) -> None:
        first = next(iter(self._left_out), None)
        self.report("max_instruments", first and f"no room for {first}: raise max_instruments")

    @property
    def _needs_renewal(self) -> bool:
        """Whether a symbol has no room while dropped ones still hold their slots."""
        return bool(self._left_out) and self._may_renew and len(self.books) < self._counters["instruments"][0]

    def _renew(self) -> None:
        """Every instrument gets a new number."""
        symbols = [*self.books, *self._left_out]
        try:
            self.publisher.renew()
        except SegmentError as error:
            self._may_renew = False
            log.error("the slots of dropped symbols cannot be freed: %s", error)
        self.books.clear()
        self.established = False
        FeedSession.set_symbols(self, symbols)
