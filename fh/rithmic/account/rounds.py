"""What the order and PnL plants share: each asks for its half of every account in rounds.

A round follows the login, and then comes every `audit_interval`, and sooner for an account that is in doubt. Accounts
that are live stay so during one. A snapshot's frames do not say which request they answer, so only one round runs at a
time. It is written as a generator, which yields requests and is sent their answers.
"""

import math
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from fh.accounts.entries import Row
from fh.book.accounts import TableFull
from fh.book.delay import DelayMonitor
from fh.enums import Reason
from fh.rithmic.account.desk import Desk
from fh.rithmic.account.fields import Unreadable
from fh.rithmic.account.holdings import H, Tracker
from fh.rithmic.connection.plant import PERMISSION_DENIED, Plant
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import Message, pb, vendor_time
from fh.rithmic.settings import RithmicFeed
from fh.session.credentials import redact
from fh.session.protocol import SessionError
from fh.session.retry.backoff import CALM_SECONDS, REFUSAL_RETRIES, RetryQueue

EVERY_ACCOUNT = ""
# "No data" is an empty answer to any other request. To these it is a refusal, since no push may follow.
STREAMS = (pb.RequestSubscribeForOrderUpdates, pb.RequestPnLPositionUpdates)


class Answer(NamedTuple):
    frames: list[Message]
    refusal: Refusal | None

    @property
    def rows(self) -> list[Message]:
        return [frame for frame in self.frames if frame.rq_handler_rp_code or frame.HasField(_subject(frame))]


T = TypeVar("T")
Asking: TypeAlias = Generator[dict[str, Message], dict[str, Answer], T]  # both are by account


class AccountPlant(Plant, Generic[H]):
    NAME: ClassVar[str]

    def __init__(self, settings: RithmicFeed, infra_type: int, desk: Desk, holdings: Callable[[str], H]) -> None:
        super().__init__(settings, infra_type)
        self.desk = desk
        self.trackers = {account: Tracker(partial(holdings, account), settings.timeout) for account in desk.accounts}
        self.members: list[str] = []  # the accounts that this round has yet to fail for
        self.ts_recv = 0
        self._job: Asking[None] | None = None
        self._open: dict[str, str] = {}  # the tags of the requests that it waits for, by account
        self._answers: dict[str, Answer] = {}
        self._audit_at = 0.0
        self._delay = DelayMonitor(settings.max_delay)
        self._retries: RetryQueue[str] = RetryQueue(REFUSAL_RETRIES, CALM_SECONDS)
        self._subscribed: dict[tuple[str, int], bool] = {}  # by account and template: whether it is trusted still
        self.handlers[pb.UserAccountUpdate] = self._on_change_of_access
        desk.join(self.NAME, self.rows_of)

    def rows_of(self, account: str) -> Iterable[Row]:
        current = self.trackers[account].current
        return () if current is None else current.rows.values()

    def round(self) -> Asking[None]:
        """It ends by calling `finish` for each of the `members`."""
        raise NotImplementedError

    def between_rounds(self) -> Asking[None] | None:
        """Anything else to ask."""
        return None

    # For a round

    def ask_each(self, kind: Message, *, needed: bool = True, **more: object) -> Asking[dict[str, Answer]]:
        return (yield from self.ask({a: kind(**self.desk.ids(a), **more) for a in self.members}, needed=needed))

    def ask(self, requests: dict[str, Message], *, needed: bool = True) -> Asking[dict[str, Answer]]:
        """Gives the answers that are not refusals. A refusal that is `needed` takes its account out of live."""
        answers = yield requests
        for account, (_, refusal) in answers.items():
            template = requests[account].template_id
            problem = refusal and f"the {self.NAME} plant refused template {template}: {refusal}"
            if not needed:
                self.desk.report(f"template {template}", account, problem)
            elif refusal and not refusal.code:  # its frames may yet come, and would pass for a later request's
                raise SessionError(f"template {template} had {refusal}", reason=Reason.SILENT)
            elif problem:
                self.doubt(account, Reason.REFUSED, problem)
        return {a: each for a, each in answers.items() if not each.refusal and a in (EVERY_ACCOUNT, *self.members)}

    def subscribe(self, kind: Message, *, needed: bool = True, **more: object) -> Asking[None]:
        """Once on each connection, and again after any sign that pushes have been missed."""
        template = kind().template_id
        accounts = [account for account in self.members if not self._subscribed.get((account, template))]
        requests = {account: kind(**self.desk.ids(account), **more) for account in accounts}
        yield from self.ask(requests, needed=needed)
        for account, (_, refusal) in self._answers.items():
            if refusal is None:
                self._subscribed[account, template] = True
            elif needed and refusal.code != PERMISSION_DENIED and (account, template) in self._subscribed:
                # The server may allow only one, and only a new connection is sure to have none.
                raise SessionError("a subscription could not be renewed", reason=Reason.RESUBSCRIBING)

    def finish(self, account: str) -> None:
        with self.guarding(account):
            if self.trackers[account].end_snapshot():
                self.count("corrections")
                self.distrust_subscriptions(account)
            self.desk.report(self.NAME, account, None)
            self.desk.confirm(self.NAME, account)
            self.note_served(account)

    # For a push

    def account_of(self, message: Message) -> str | None:
        """None unless it is one of ours."""
        if not message.account_id:
            self.count("malformed")
            self.doubt(EVERY_ACCOUNT, Reason.MALFORMED, f"template {message.template_id} has no account_id")
        return message.account_id if message.account_id in self.trackers else None

    def track(self, account: str, message: Message) -> None:
        tracker = self.trackers[account]
        if message.is_snapshot:
            self.note_progress()
        else:
            self._delay.sample(self.ts_recv - vendor_time(message), int(self.now * 1e9))
        self.desk.put(tracker.apply(message, self.now))
        if tracker.current is not None and tracker.current.is_suspect:
            tracker.current.is_suspect = False
            self.audit_soon(account)

    def note_progress(self) -> None:
        for tag in self._open.values():
            if self.requests.sent(tag):
                self.requests.progress(tag, self.now)
                return

    def _on_change_of_access(self, update: Message) -> None:
        if update.account_id in self.trackers:
            self.distrust_subscriptions(update.account_id)
            self.doubt(update.account_id, Reason.RESUBSCRIBING, "the user's access to it has changed")
        else:
            self.audit_soon(EVERY_ACCOUNT)

    # Doubt

    @contextmanager
    def guarding(self, account: str) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            self.count("malformed")
            self.doubt(account, Reason.MALFORMED, str(error))
        except TableFull as error:
            self.doubt(account, Reason.ORDERS_FULL, str(error))

    def doubt(self, account: str, reason: Reason, problem: str) -> None:
        for each in [account] if account else self.desk.accounts:
            self.trackers[each].reset()
            self.members = [member for member in self.members if member != each]
            self.served.discard(each)
            self.desk.doubt(self.NAME, each, reason)
            self.desk.report(self.NAME, each, problem)
            self.audit_soon(each)
            if reason == Reason.REFUSED:
                self.distrust_subscriptions(each)
        if reason == Reason.REFUSED:
            self.note_refusal("`fh accounts` has its words")

    def audit_soon(self, account: str) -> None:
        self._retries.add(account, self.now)

    def distrust_subscriptions(self, account: str) -> None:
        self._subscribed |= {key: False for key in self._subscribed if key[0] == account}

    # The connection

    def count(self, counter: str, more: int = 1) -> None:
        self.desk.publisher.count(counter, more)

    def is_market_open(self) -> bool:
        return True  # an account can change at any hour, so pongs never stand in for heartbeats that have stopped

    def on_login(self) -> None:
        super().on_login()
        self.count("connections")
        self.desk.report(f"{self.NAME} plant", EVERY_ACCOUNT, None)
        self._audit_at = -math.inf

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.ts_recv = ts_recv
        super().on_data(data, ts_recv, now)
        self.desk.publisher.flush()

    def on_chores(self) -> None:
        if self._delay.has_fallen_behind(int(self.now * 1e9)):
            if self.served or self.members:
                self.doubt(EVERY_ACCOUNT, Reason.DELAYED, f"the {self.NAME} plant's pushes are later than max_delay")
        elif self._job is None:
            if self._retries.take_due(self.now) or self.now >= self._audit_at:
                self._job = self._audit()
            else:
                self._job = self.between_rounds()
            self._resume(None)
        self.desk.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        self._job, self.members = None, []
        self._open.clear()
        self._subscribed.clear()
        for account, tracker in self.trackers.items():
            tracker.reset()
            self.desk.doubt(self.NAME, account, error.reason)
        self.desk.report(f"{self.NAME} plant", EVERY_ACCOUNT, f"not connected: {error}")
        self.desk.publisher.flush()
        super().on_disconnect(error)

    def _quote(self, text: str) -> str:
        """The server's words may reach the log."""
        return redact(super()._quote(text), self.desk.accounts)

    def _audit(self) -> Asking[None]:
        self.count("audits")
        self.members = list(self.desk.accounts)
        for account in self.members:
            self._retries.cancel(account, self.now)
            self.desk.asking(self.NAME, account)
        yield from self.round()
        self._audit_at = self.now + self.settings.audit_interval

    def _resume(self, answers: dict[str, Answer] | None) -> None:
        while self._job is not None and not self._open:
            try:
                requests = next(self._job) if answers is None else self._job.send(answers)
            except StopIteration:
                self._job = None
                return
            answers = self._answers = {}
            for account, request in requests.items():
                frames: list[Message] = []
                on_frame = None if isinstance(request, STREAMS) else frames.append
                self._open[account] = self.request(request, partial(self._on_answer, account, frames), on_frame)

    def _on_answer(self, account: str, frames: list[Message], refusal: Refusal | None) -> None:
        self._answers[account] = Answer(frames, refusal)
        del self._open[account]
        self._resume(self._answers)


def _subject(frame: Message) -> str:
    """The field that shows a reply's last frame to be a row as well."""
    return next(name for name in ("product_code", "basket_id", "account_id") if hasattr(frame, name))
