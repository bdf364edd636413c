"""The ticker plant as a feed: it routes what the server pushes to each contract's book and statistics."""

from collections import Counter
from collections.abc import Callable, Iterable

from fh.book.publisher import Publisher
from fh.enums import GapOrigin, Kind
from fh.rithmic import statistics
from fh.rithmic.book import Book
from fh.rithmic.levels import LevelBook, TopBook
from fh.rithmic.orders import OrderBook
from fh.rithmic.plant import Plant, Refusal
from fh.rithmic.schema import Message, pb
from fh.rithmic.selection import Selection
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.writer import Writer
from fh.session.feed import FeedSession
from fh.session.protocol import SessionError

BOOKS: dict[str, type[Book]] = {"orders": OrderBook, "levels": LevelBook, "top": TopBook}
CHASE_SECONDS = 0.1  # between asking again for one overdue book and for the next
MAX_NAMED = 3


class Ticker(Plant, FeedSession):
    def __init__(self, settings: RithmicFeed, publisher: Publisher) -> None:
        Plant.__init__(self, settings, pb.RequestLogin.TICKER_PLANT)
        self.writer = Writer(publisher)
        self.max_instruments = settings.capacities.max_instruments
        self.ts_recv = 0
        self.cancelling: Counter[str] = Counter()  # subscriptions whose end the server has yet to confirm
        self.on_contracts: Callable[[], None] = lambda: None  # called when `books` may have changed
        self._book_type = BOOKS[settings.book]
        self._subscribed: dict[str, Book] = {}
        self._interrupted: set[str] = set()
        self._chase_at = 0.0
        self._selection = Selection(self)
        self.handlers |= dict.fromkeys(statistics.HANDLERS, self._on_statistic)
        self.handlers[self._book_type.PUSH] = self._on_book_update
        self.handlers[pb.FrontMonthContractUpdate] = self._selection.on_roll
        FeedSession.__init__(self, publisher, settings, self.endpoints, settings.timeout)

    def set_symbols(self, symbols: Iterable[str]) -> None:
        self._selection.choose(symbols)
        self.follow_selection()

    def follow_selection(self) -> None:
        super().set_symbols(self._selection.contracts)
        self.on_contracts()

    def subscribe(self, symbol: str) -> None:
        book = self._subscribed[symbol] = self._book_type(self, symbol)
        if symbol in self._interrupted:
            self._interrupted.remove(symbol)
            self.writer.about(book.instrument)
            self.writer.write(Kind.GAP, code=GapOrigin.CONNECTION)
        book.start_when_clear()

    def unsubscribe(self, symbol: str) -> None:
        self._subscribed.pop(symbol).stop()

    def cancel(self, subject: str, request: Message, *, must_succeed: bool = False) -> None:
        """End a subscription. What was already on its way must not be taken for the start of the next.

        So the next waits for the answer. A refusal usually means that there was nothing to end.
        """

        def confirmed(refusal: Refusal | None) -> None:
            if refusal is not None and (must_succeed or not refusal.code):
                raise SessionError(f"could not unsubscribe from {subject}: {refusal}")
            self.cancelling[subject] -= 1
            if not self.cancelling[subject]:
                del self.cancelling[subject]

        self.cancelling[subject] += 1
        self.request(request, confirmed)

    def count(self, counter: str, more: int = 1) -> None:
        self.publisher.count(counter, more)

    def on_login(self) -> None:
        self._selection.start_afresh()
        self.follow_selection()
        self.logged_in()

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.ts_recv = ts_recv
        self.publisher.begin(ts_recv)
        super().on_data(data, ts_recv, now)
        self.publisher.flush()

    def on_chores(self) -> None:
        self._selection.on_chores(self.now)
        for book in self._subscribed.values():
            book.on_chores(self.now)
        if self.now >= self._chase_at:
            self._chase_at = self.now + CHASE_SECONDS
            self._chase_overdue()
        self.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        self._interrupted.update(self._subscribed)
        self._subscribed.clear()
        self.cancelling.clear()
        self.report("overdue", None)
        super().on_disconnect(error)

    def _chase_overdue(self) -> None:
        """Thousands of options may be unquoted, so they share a line, and take turns to be asked for again."""
        overdue = [book for book in self._subscribed.values() if self.now >= book.overdue_at]
        if not overdue:
            self.report("overdue", None)
            return
        names = ", ".join(book.name for book in overdue[:MAX_NAMED])
        more = f" and {len(overdue) - MAX_NAMED} more" if len(overdue) > MAX_NAMED else ""
        problem = f"subscribed, but no whole book came within {self.timeout:g} s; it may be unquoted"
        self.report("overdue", f"{names}{more}: {problem}")
        book = min(overdue, key=lambda book: book.ask_again_at)
        if self.now >= book.ask_again_at:
            self.count("resyncs")
            book.restart()

    def _on_book_update(self, message: Message) -> None:
        book = self._book_for(message)
        if book is not None and book.name not in self.cancelling:
            book.on_update(message)
            self.publisher.flush()

    def _on_statistic(self, message: Message) -> None:
        if book := self._book_for(message):
            statistics.HANDLERS[type(message)](book.statistics, message)
            self.publisher.flush()

    def _book_for(self, message: Message) -> Book | None:
        name = f"{message.symbol}@{message.exchange}"
        if book := self._subscribed.get(name):
            return book
        if self.established and self._selection.reveal(message.symbol, message.exchange):
            self.follow_selection()
        elif name not in self.cancelling:
            self.count("unknown_books")
        return self._subscribed.get(name)
