"""The PnL plant's half of an account: its balance and its positions. The figures are the broker's own."""

import math
from typing import ClassVar

from msgspec.structs import replace

from fh.accounts.entries import Balance, Position, R, Row, key_of
from fh.enums import Reason
from fh.records import NO_PRICE
from fh.rithmic.account import fields
from fh.rithmic.account.desk import Desk
from fh.rithmic.account.holdings import Holdings
from fh.rithmic.account.rounds import AccountPlant, Asking
from fh.rithmic.connection.schema import Message, pb, vendor_time
from fh.rithmic.settings import RithmicFeed

FOLLOW_SECONDS = 3.0  # a fill and its position come this close together
PNL = {"open_pnl": "open_position_pnl", "closed_pnl": "closed_position_pnl", "day_pnl": "day_pnl"}
POSITION_MONEY = PNL | {"average_price": "avg_open_fill_price"}
BALANCE_MONEY = PNL | {
    "balance": "account_balance",
    "cash": "cash_on_hand",
    "margin_balance": "margin_balance",
    "excess_buy_margin": "excess_buy_margin",
    "excess_sell_margin": "excess_sell_margin",
    "available_buying_power": "available_buying_power",
    "used_buying_power": "used_buying_power",
    "reserved_buying_power": "reserved_buying_power",
    "commission": "rms_account_commission",
}


class Positions(Holdings):
    """A field that an update leaves out keeps its value."""

    def __init__(self, account: str, desk: Desk) -> None:
        super().__init__(account)
        self.has_balance = False
        self._balance = Balance(account=account, currency=fields.text(desk.directory[account], "account_currency"))
        self.rows[key_of(self._balance)] = self._balance

    def essentials(self) -> object:
        return {(row.symbol, row.net) for row in self.rows.values() if isinstance(row, Position) and row.net}

    def stamp_of(self, message: Message) -> int:
        is_balance = type(message) is pb.AccountPnLPositionUpdate
        row = self._balance if is_balance else self.rows.get((Position, fields.contract(message)))
        return 0 if row is None else row.ts_event

    def apply(self, message: Message) -> Row:
        row: Row
        if type(message) is pb.AccountPnLPositionUpdate:
            self.has_balance = True
            self._balance = row = _with_money(self._balance, message, BALANCE_MONEY)
        else:
            row = _with_money(self._position(message), message, POSITION_MONEY)
        self.rows[key_of(row)] = row
        return row

    def _position(self, message: Message) -> Position:
        blank = Position(account=self.account, symbol=fields.contract(message))
        held = self.rows.get(key_of(blank), blank)
        assert isinstance(held, Position)
        has_traded = held is blank or message.HasField("fill_buy_qty") or message.HasField("fill_sell_qty")
        net = fields.number(message, "net_quantity", None if has_traded else held.net)
        if held.net and net * held.net <= 0:  # these were of contracts that it no longer holds
            held = replace(held, average_price=NO_PRICE, open_pnl=NO_PRICE)
        return replace(
            held,
            net=net,
            bought=fields.number(message, "fill_buy_qty", held.bought),
            sold=fields.number(message, "fill_sell_qty", held.sold),
        )


class PnlPlant(AccountPlant[Positions]):
    NAME: ClassVar[str] = "PnL"

    def __init__(self, settings: RithmicFeed, desk: Desk) -> None:
        super().__init__(settings, pb.RequestLogin.PNL_PLANT, desk, lambda account: Positions(account, desk))
        self.handlers |= dict.fromkeys((pb.InstrumentPnLPositionUpdate, pb.AccountPnLPositionUpdate), self._on_update)
        self.credentials_work = True  # by the time that it dials
        self._listed: set[str] = set()
        self._traded: dict[tuple[str, str], tuple[float, object]] = {}  # when each position's sizes were last pushed

    def may_dial(self) -> bool:
        """Only the order plant can say whose an account is. By then it has also proved the password."""
        return bool(self.desk.directory)

    def between_rounds(self) -> Asking[None] | None:
        for account in self.desk.directory.keys() - self._listed:
            self.audit_soon(account)
        return None

    def round(self) -> Asking[None]:
        self._listed = set(self.desk.directory)
        self.members = [account for account in self.members if account in self._listed]
        request = pb.RequestPnLPositionUpdates
        yield from self.subscribe(request, request=request.SUBSCRIBE)
        for account in self.members:
            self.trackers[account].begin_snapshot(self.now)
        answers = yield from self.ask_each(pb.RequestPnLPositionSnapshot)
        for account in answers:
            if (snapshot := self.trackers[account].snapshot) and snapshot.has_balance:
                self.finish(account)
            else:  # it may be in maintenance, or its frames may be yet to come: the account is not known to be flat
                self.doubt(account, Reason.NO_DATA, "the PnL plant ended a snapshot that had no balance")

    def on_chores(self) -> None:
        """A fill that moves no position may mean lost pushes. It proves none, as a spread's moves only its legs."""
        trades = self.desk.trades
        while trades and trades[0][0] + FOLLOW_SECONDS < self.heard_at:
            filled_at, account, symbol = trades.popleft()
            if self._traded.get((account, symbol), (-math.inf,))[0] < filled_at - FOLLOW_SECONDS:
                self.audit_soon(account)
        super().on_chores()

    def _on_update(self, message: Message) -> None:
        if not (account := self.account_of(message)):
            return
        with self.guarding(account):
            self.track(account, message)
            if type(message) is pb.InstrumentPnLPositionUpdate and message.HasField("net_quantity"):
                subject = account, fields.contract(message)
                sizes = message.net_quantity, message.fill_buy_qty, message.fill_sell_qty
                if self._traded.get(subject, (0, None))[1] != sizes:
                    self._traded[subject] = (-math.inf if message.is_snapshot else self.now), sizes


def _with_money(row: R, message: Message, names: dict[str, str]) -> R:
    figures = {ours: fields.money(message, theirs, getattr(row, ours)) for ours, theirs in names.items()}
    return replace(row, ts_event=vendor_time(message), **figures)
