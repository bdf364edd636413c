"""The ticker plant as a feed: it routes what the server pushes to each contract's book and statistics."""

import time
from collections.abc import Iterable
from itertools import islice

from fh.book.publisher import Publisher
from fh.enums import GapOrigin, Kind, Reason
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.ticker import statistics
from fh.rithmic.ticker.book import Book
from fh.rithmic.ticker.levels import LevelBook, TopBook
from fh.rithmic.ticker.orders import OrderBook
from fh.rithmic.ticker.selection import Selection
from fh.rithmic.ticker.subscriber import Subscriber
from fh.session.protocol import SessionError

BOOKS: dict[str, type[Book]] = {"orders": OrderBook, "levels": LevelBook, "top": TopBook}
CHASE_SECONDS = 0.1  # between asking again for one overdue book and for the next
SWEEP_SECONDS = 1.0  # between looks for expired contracts, while one has no room
EXPIRY_DAY_SECONDS = 12 * 3600  # by this long after midnight UTC, yesterday is over on every exchange
MAX_NAMED = 3


class Ticker(Subscriber):
    def __init__(self, settings: RithmicFeed, publisher: Publisher) -> None:
        self._book_type = BOOKS[settings.book]
        super().__init__(settings, publisher, self._book_type.PUSH)
        self._subscribed: dict[str, Book] = {}
        self._interrupted: set[str] = set()
        self._chase_at = self._sweep_at = 0.0
        self._selection = Selection(self)
        self.handlers |= dict.fromkeys(statistics.HANDLERS, self._on_statistic)
        self.handlers[pb.FrontMonthContractUpdate] = self._selection.on_roll
        self.start_feed(publisher)

    def set_symbols(self, symbols: Iterable[str]) -> None:
        self._selection.choose(symbols)
        super().set_symbols(self._selection.contracts)

    def add_symbol(self, symbol: str) -> None:
        super().add_symbol(symbol)
        self.on_contract(symbol)

    def drop_symbol(self, symbol: str) -> None:
        super().drop_symbol(symbol)
        self.expirations.pop(symbol, None)
        self.on_contract(symbol)

    def subscribe(self, symbol: str) -> None:
        book = self._subscribed[symbol] = self._book_type(self, symbol)
        self.inbox.add(book.writer)
        if symbol in self._interrupted:
            self._interrupted.remove(symbol)
            self.publisher.about(book.instrument)
            self.publisher.write(Kind.GAP, code=GapOrigin.CONNECTION)
        book.start_when_clear()

    def unsubscribe(self, symbol: str) -> None:
        book = self._subscribed.pop(symbol)
        self.inbox.remove(book.writer)
        book.stop()
        book.abandon()

    def retry(self, symbol: str) -> None:
        self._subscribed[symbol].restart()

    def replace_book(self, symbol: str) -> None:
        self.publisher.states.set_syncing(self.books[symbol], Reason.REQUESTED)
        self.count("resyncs")
        self.retry(symbol)

    def on_login(self) -> None:
        self._selection.start_afresh()
        self._selection.on_chores(self.now)  # first, since a front month may have rolled meanwhile
        self.logged_in()

    def on_chores(self) -> None:
        super().on_chores()
        now = self.now
        self._selection.on_chores(now)
        for name in self.damaged.take_due(now):
            self.retry(name)
        for name in self.suspect.take_due(now):
            self._subscribed[name].audit()
        if now >= self._chase_at:
            self._chase_at = now + CHASE_SECONDS
            self._chase_overdue()
        if self._left_out and now >= self._sweep_at:
            self._sweep_at = now + SWEEP_SECONDS
            today = time.gmtime(self.ts_recv / 1e9 - EXPIRY_DAY_SECONDS)
            self._selection.drop_expired(int(time.strftime("%Y%m%d", today)))
        self.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        self._interrupted.update(self._subscribed)
        for book in self._subscribed.values():
            self.inbox.remove(book.writer)
            book.abandon()
        self._subscribed.clear()
        self.open_markets.clear()
        self.report("overdue", None)
        super().on_disconnect(error)

    def on_unknown_contract(self, symbol: str, exchange: str) -> None:
        """A push names a contract that has no book. It gets one if an underlying may have brought it."""
        is_revealed = self.established and self._selection.reveal(symbol, exchange)
        if not is_revealed and f"{symbol}@{exchange}" not in self.cancelling:
            self.count("unknown_books")

    def _renew(self) -> None:
        """The underlyings' contracts get their new numbers as they are revealed, so that none goes to waste."""
        self.established = False
        self._selection.start_afresh()
        super()._renew()

    def _chase_overdue(self) -> None:
        """Thousands of options may be unquoted, so they share a line, and take turns to be asked for again."""
        if not self.overdue:
            self.report("overdue", None)
            return
        names = ", ".join(islice(self.overdue, MAX_NAMED))
        more = f" and {len(self.overdue) - MAX_NAMED} more" if len(self.overdue) > MAX_NAMED else ""
        problem = f"subscribed, but no whole book came within {self.timeout:g} s; it may be unquoted"
        self.report("overdue", f"{names}{more}: {problem}")
        if self.now - self.first_book_at > self.timeout:  # or else the server may be sending them in turn
            for name in self.unquoted.take_due(self.now, limit=1):
                self.count("resyncs")
                self.retry(name)

    def _on_statistic(self, message: Message) -> None:
        name = f"{message.symbol}@{message.exchange}"
        if name not in self._subscribed:
            self.on_unknown_contract(message.symbol, message.exchange)
        if (book := self._subscribed.get(name)) and book.statistics:
            statistics.HANDLERS[type(message)](book.statistics, message)
            self.publisher.flush()
