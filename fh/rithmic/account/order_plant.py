"""The order plant's half of an account: its fills, working orders, brackets and risk limits."""

from collections.abc import Hashable, Iterable
from typing import ClassVar

from msgspec.structs import replace

from fh.accounts.entries import Bracket, RiskLimit, Row
from fh.enums import Reason
from fh.records import NO_PRICE
from fh.rithmic.account import fields, risk
from fh.rithmic.account.desk import Desk
from fh.rithmic.account.fill_gaps import FillGaps
from fh.rithmic.account.orders import Orders, is_fill, progress_only
from fh.rithmic.account.rounds import EVERY_ACCOUNT, AccountPlant, Asking
from fh.rithmic.connection.schema import SECOND, Message, pb
from fh.rithmic.settings import RithmicFeed
from fh.session.protocol import SessionError

LOOKBACK_SECONDS = 24 * 3600  # of the fills that are fetched at first
OVERLAP_SECONDS = 300  # a fill may be reported this long after a later one
CLOCK_SLACK_SECONDS = 3600  # a replay is asked for up to this far ahead, in case our clock is slow
REPLAY_CAP, SURELY_WHOLE = 9999, 9000  # a replay may be cut silently at the first; it goes on from the second
BRACKET_SECONDS = 0.25  # between asking for the brackets and asking again
FILL_FIELDS = ("account_id", "basket_id", "fill_id", "symbol", "transaction_type", "total_fill_size")  # tell two apart
THRESHOLD = "auto_liq_threshold_current_value"
LEGS = {"target": pb.RequestShowBrackets, "stop": pb.RequestShowBracketStops}


def account_list(login: Message) -> dict[str, object]:
    """The fields of a request about all of the user's accounts. An admin, whom those do not allow, asks as a trader."""
    user_type = login.user_type or pb.RequestAccountList.USER_TYPE_TRADER
    return {**fields.echoed(login, "fcm_id", "ib_id"), "user_type": user_type}


class OrderPlant(AccountPlant[Orders]):
    NAME: ClassVar[str] = "order"

    def __init__(self, settings: RithmicFeed, desk: Desk) -> None:
        super().__init__(settings, pb.RequestLogin.ORDER_PLANT, desk, Orders)
        self.handlers |= {
            pb.RithmicOrderNotification: self._on_notification,
            pb.ExchangeOrderNotification: self._on_notification,
            pb.BracketUpdates: self._on_bracket_update,
            pb.AccountRmsUpdates: self._on_threshold,
        }
        self._limits: dict[str, list[RiskLimit]] = {}
        self._thresholds: dict[str, Message] = {}  # the latest message to give each account's
        self._brackets: dict[str, list[Bracket]] = {}
        self._changed_brackets: set[str] = set()
        self._brackets_at = 0.0
        self._gaps = FillGaps()
        self._replayed: dict[Hashable, Message] | None = None  # while a replay is open, every fill that comes

    def rows_of(self, account: str) -> Iterable[Row]:
        _, *products = self._limits[account]
        return [*super().rows_of(account), self._account_limit(account), *products, *self._brackets[account]]

    def round(self) -> Asking[None]:
        """The orders are asked for early, so that any frames that trail their answer are in before the round ends."""
        if (user := (yield from self._list_accounts())) is None:
            return
        yield from self.subscribe(pb.RequestSubscribeForOrderUpdates)
        yield from self.subscribe(pb.RequestSubscribeToBracketUpdates)
        bits = pb.RequestAccountRmsUpdates.AUTO_LIQ_THRESHOLD_CURRENT_VALUE
        yield from self.subscribe(pb.RequestAccountRmsUpdates, needed=False, request="subscribe", update_bits=bits)
        yield from self._replay_fills()
        for account in self.members:
            self.trackers[account].begin_snapshot(self.now)
        yield from self.ask_each(pb.RequestShowOrders)
        yield from self._fetch_limits(user)
        yield from self._fetch_brackets()
        for account in self.members:
            self.finish(account)

    def between_rounds(self) -> Asking[None] | None:
        return self._refresh_brackets() if self._changed_brackets and self.now >= self._brackets_at else None

    def on_chores(self) -> None:
        for account in self._gaps.take_overdue(self.heard_at):  # not by the clock, since a stalled link shows nothing
            self.doubt(account, Reason.GAP, "an order's total shows that a fill has not come")
        super().on_chores()

    def on_disconnect(self, error: SessionError) -> None:
        self._replayed = None
        self._gaps.forget_claims()
        self._thresholds.clear()
        super().on_disconnect(error)

    def _list_accounts(self) -> Asking[dict[str, object] | None]:
        if not (answers := (yield from self.ask({EVERY_ACCOUNT: pb.RequestLoginInfo()}))):
            return None
        user = account_list(answers[EVERY_ACCOUNT].frames[-1])
        if not (answers := (yield from self.ask({EVERY_ACCOUNT: pb.RequestAccountList(**user)}))):
            return None
        listed = {row.account_id: row for row in answers[EVERY_ACCOUNT].rows if row.account_id in self.trackers}
        self.desk.directory |= listed
        self._thresholds |= {account: row for account, row in listed.items() if row.HasField(THRESHOLD)}
        for account in self.members:
            if account not in listed:
                self.doubt(account, Reason.REFUSED, "the user has no such account: `fh rithmic check` lists them")
        return user

    def _replay_fills(self) -> Asking[None]:
        """From each account's bookmark, which moves only when a replay has ended: so it finds a lost push too."""
        publisher, now = self.desk.publisher, self.ts_recv // SECOND
        for account in self.members:
            publisher.set_bookmark(account, publisher.bookmark(account) or now - LOOKBACK_SECONDS)
        resume_at = 0
        while True:
            replayed = self._replayed = {}
            window = {a: max(publisher.bookmark(a), resume_at) for a in self.members}
            request, end = pb.RequestReplayExecutions, now + CLOCK_SLACK_SECONDS
            yield from self.ask(
                {a: request(**self.desk.ids(a), start_index=start, finish_index=end) for a, start in window.items()}
            )
            self._replayed = None
            seconds = sorted(fill.ssboe for fill in replayed.values())
            if len(seconds) < REPLAY_CAP:
                break
            if seconds[SURELY_WHOLE] <= resume_at:
                self.doubt(EVERY_ACCOUNT, Reason.GAP, "more fills share one second than a replay can give")
                return
            resume_at = seconds[SURELY_WHOLE]
        publisher.flush()
        for account in self.members:
            newest = max((fill.ssboe for fill in replayed.values() if fill.account_id == account), default=0)
            whole_until = min(max(newest, resume_at), now) - OVERLAP_SECONDS
            publisher.set_bookmark(account, max(publisher.bookmark(account), whole_until, now - LOOKBACK_SECONDS))

    def _fetch_limits(self, user: dict[str, object]) -> Asking[None]:
        """A broker may keep them from the user. They are then unknown, and the account is live all the same."""
        whole = yield from self.ask({EVERY_ACCOUNT: pb.RequestAccountRmsInfo(**user)}, needed=False)
        rows = {row.account_id: row for answer in whole.values() for row in answer.rows}
        products = yield from self.ask_each(pb.RequestProductRmsInfo, needed=False)
        for account in self.members:
            with self.guarding(account):
                by_product = products[account].rows if account in products else []
                self._limits[account] = [
                    risk.account_limit(account, rows.get(account)),
                    *(risk.product_limit(account, row) for row in by_product if row.product_code),
                ]

    def _fetch_brackets(self) -> Asking[None]:
        self._changed_brackets.clear()
        self._brackets_at = self.now + BRACKET_SECONDS
        answers = {}
        for leg, request in LEGS.items():
            answers[leg] = yield from self.ask_each(request)
        for account in self.members:
            with self.guarding(account):
                legs = (risk.brackets(account, leg, answers[leg][account].rows) for leg in LEGS)
                self._brackets[account] = [bracket for levels in legs for bracket in levels]

    def _refresh_brackets(self) -> Asking[None]:
        self.members = [a for a in self.desk.accounts if a in self._changed_brackets and self.trackers[a].current]
        yield from self._fetch_brackets()
        for account in self.members:
            with self.guarding(account):
                self.desk.confirm(self.NAME, account)

    def _on_notification(self, message: Message) -> None:
        if self._replayed is not None and is_fill(message):  # of any account, since they all count towards the cap
            self._replayed[tuple(getattr(message, field) for field in FILL_FIELDS)] = message
            self.note_progress()
        if not (account := self.account_of(message)):
            return
        with self.guarding(account):
            if self._replayed is not None and (message.is_snapshot or is_fill(message)):
                self._on_replayed(account, message)
            elif message.is_snapshot:
                self._on_listed(account, message)
            else:
                self._on_pushed(account, message)

    def _on_pushed(self, account: str, message: Message) -> None:
        if is_fill(message):
            self._publish_fill(account, message, recovered=False)
        if self.trackers[account].current is None:  # a replay is yet to come, and will make good what is missing
            self._gaps.on_total((account, message.basket_id), message.total_fill_size)
        else:
            size = message.fill_size if is_fill(message) else 0
            self._gaps.on_claim((account, message.basket_id), message.total_fill_size, size, self.now)
        self.track(account, message)

    def _on_replayed(self, account: str, message: Message) -> None:
        """A replay's fills may look like new ones, so any fill that comes during one may be either."""
        if is_fill(message):
            self._publish_fill(account, message, recovered=message.is_snapshot or not self.trackers[account].current)
        self._gaps.on_total((account, message.basket_id), message.total_fill_size)
        self.track(account, progress_only(message))

    def _on_listed(self, account: str, row: Message) -> None:
        """An order's row may have the id of its last fill with the size of them all. Only a replay can part those."""
        publisher, order = self.desk.publisher, (account, row.basket_id)
        is_recent = is_fill(row) and row.fill_id and row.fill_size and 0 < publisher.bookmark(account) <= row.ssboe
        if not is_recent or publisher.knows(fields.fill(row, account)):
            self._gaps.on_total(order, row.total_fill_size)
        elif row.fill_size == 1 or row.fill_size < row.total_fill_size:  # it can be only the one
            self._publish_fill(account, row, recovered=True)
            self._gaps.on_claim(order, row.total_fill_size, row.fill_size, self.now)
        else:
            self._gaps.on_claim(order, row.fill_size, 0, self.now)
            self.audit_soon(account)  # in any case, as the other template's row may settle the claim
        self.track(account, row)

    def _publish_fill(self, account: str, message: Message, *, recovered: bool) -> None:
        fill = fields.fill(message, account, recovered=recovered)
        if not self.desk.publisher.put(fill):
            return
        if recovered:
            self.count("recovered_fills")
        else:
            self.desk.trades.append((self.now, account, fill.symbol))

    def _on_bracket_update(self, message: Message) -> None:
        """It does not say which level has moved, so they are all asked for again."""
        if account := self.account_of(message):
            self._changed_brackets.add(account)

    def _on_threshold(self, message: Message) -> None:
        if (account := self.account_of(message)) and message.HasField(THRESHOLD):
            self._thresholds[account] = message
            if self.desk.is_live(account):
                self.desk.put(self._account_limit(account))

    def _account_limit(self, account: str) -> RiskLimit:
        level = fields.money(self._thresholds[account], THRESHOLD) if account in self._thresholds else NO_PRICE
        return replace(self._limits[account][0], liquidation_level=level)
