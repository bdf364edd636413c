"""What the books, statistics and searches of one ticker plant share: its connection, its feed and their waits."""

from collections import Counter
from collections.abc import Callable

from fh.book.publisher import Publisher
from fh.rithmic.connection.plant import Plant
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.ticker.deadlines import Call, Deadlines
from fh.rithmic.ticker.pushes.protobuf import HOT, Push
from fh.rithmic.ticker.pushes.push_router import PushRouter
from fh.session.feed import FeedSession
from fh.session.protocol import SessionError
from fh.session.retry.backoff import CALM_SECONDS, RetryQueue, Schedule

RESYNCS = Schedule(0.2, 60)
EARLY_AUDITS = Schedule(1, 60)
MAX_UNQUOTED_SECONDS = 1800.0  # the longest wait before asking again for a book that never came


class Subscriber(Plant, FeedSession):
    """A subclass calls `start_feed` once it is ready for `set_symbols`. Contracts go by their names."""

    def __init__(self, settings: RithmicFeed, publisher: Publisher, book_push: type) -> None:
        """`book_push` is the class of message that updates its kind of book."""
        Plant.__init__(self, settings, pb.RequestLogin.TICKER_PLANT)
        self.max_instruments = settings.capacities.max_instruments
        self.on_contract: Callable[[str], None] = lambda _: None  # called when one is added or dropped
        self.expirations: dict[str, int] = {}  # as YYYYMMDD
        self.open_markets: set[str] = set()

        # Subscriptions that are ending
        self.cancelling: Counter[str] = Counter()  # the server has yet to answer
        self.not_cancelled: set[str] = set()  # it refused, or never answered
        self.once_cancelled: dict[str, Call] = {}

        # The compiled path
        self.inbox: PushRouter = PushRouter(self, publisher, book_push)
        self.handlers |= dict.fromkeys(HOT, self.inbox.on_unusual)
        self.held_push = Push()  # into which the books read back what they have held
        self.ts_recv = 0  # of the read in hand

        # Waits
        self.deadlines = Deadlines()
        self.lulls = Deadlines()  # see `after_lull`
        self.damaged: RetryQueue[str] = RetryQueue(RESYNCS, CALM_SECONDS / 2, self.show_wait)
        self.suspect: RetryQueue[str] = RetryQueue(EARLY_AUDITS, CALM_SECONDS)
        unquoted = Schedule(settings.timeout, MAX_UNQUOTED_SECONDS)
        self.unquoted: RetryQueue[str] = RetryQueue(unquoted, CALM_SECONDS + settings.timeout, self.show_wait)
        self.overdue: dict[str, None] = {}  # subscribed to, and no complete book has come
        self.first_book_at = 0.0  # the last time that a contract got its first book
        self._pinged_at = -1.0

    def start_feed(self, publisher: Publisher) -> None:
        FeedSession.__init__(self, publisher, self.settings, self.endpoints, self.timeout)

    def count(self, counter: str, more: int = 1) -> None:
        self.publisher.count(counter, more)

    def is_market_open(self) -> bool:
        return bool(self.open_markets)

    def after_lull(self, call: Call, seconds: float) -> None:
        """For concluding that a message is not coming: a stalled link shows nothing, so the server must speak first."""
        self.lulls.set(call, self.now + seconds)

    def cancel(self, subject: str, request: Message) -> None:
        """End a subscription. What was already on its way must not be taken for the start of the next.

        So the next waits for the answer. A refusal usually means that there was nothing to end.
        """

        def answered(refusal: Refusal | None) -> None:
            (self.not_cancelled.add if refusal else self.not_cancelled.discard)(subject)
            self.cancelling[subject] -= 1
            if not self.cancelling[subject]:
                del self.cancelling[subject]
                if call := self.once_cancelled.pop(subject, None):
                    call()

        self.cancelling[subject] += 1
        self.request(request, answered)

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.ts_recv = ts_recv
        self.inbox.begin_read(ts_recv)
        self.publisher.begin(ts_recv)
        try:
            super().on_data(data, ts_recv, now)
        finally:
            news_time = self.inbox.end_read()
        if news_time is not None:
            self.delay.sample(ts_recv - max(0, news_time), int(now * 1e9))
        self.publisher.flush()

    def on_chores(self) -> None:
        self.deadlines.run(self.now)
        self.lulls.run(self.heard_at)
        if self._pinged_at <= self.heard_at and self.lulls.is_due(self.now):
            self._pinged_at = self.now
            self.ping()

    def on_disconnect(self, error: SessionError) -> None:
        for each in (self.cancelling, self.not_cancelled, self.once_cancelled, self.deadlines, self.lulls):
            each.clear()
        super().on_disconnect(error)
