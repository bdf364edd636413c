"""Trades for the accounts. Some orders in each contract's flow are theirs, so those do rest in its book."""

import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from fh.enums import Kind, Side
from fh.rithmic.connection.schema import Message, pb
from fh.sim.market import Action
from fh.sim.rithmic.broker.account import SimAccount, SimOrder, SimPosition
from fh.sim.rithmic.contract import TICK, wire_price

RITHMIC, EXCHANGE = pb.RithmicOrderNotification, pb.ExchangeOrderNotification
MAX_WORKING, MAX_NET = 6, 10
CONFORMANCE_SECONDS = 0.5


@dataclass
class BrokerManners:
    """The ways in which real brokers may differ."""

    marks_replays: bool = True  # with is_snapshot
    replays_every_account: bool = False
    lists_orders_as: Literal["351", "352", "both"] = "both"
    lists_finished_orders: bool = True
    exchange_first: bool = False  # its notification comes before Rithmic's
    snapshot_seconds: float = 0  # from its being taken to its being sent, while pushes overtake it
    cap: int = 10_000  # a replay or a history ends here as if it were whole


@dataclass
class User:
    """A new one must sign the agreements, and then stay logged in to the order plant, before other logins work."""

    accepted: dict[str, str] = field(default_factory=dict)  # each agreement's capacity
    is_approved: bool = True
    denied_exchanges: set[str] = field(default_factory=set)


class Broker:
    def __init__(self, rng: random.Random, user: User, on_push: Callable[[Message], None]) -> None:
        self.accounts: dict[str, SimAccount] = {}
        self.manners = BrokerManners()
        self.user = user
        self.activity = 0.02  # how often a step of the market moves an account to take, or to change a bracket
        self.fills_to_lose = 0  # they happen, and are not pushed
        self.on_push = on_push
        self._rng = rng
        self._numbers = itertools.count(1001)
        self._resting: dict[tuple[str, int], tuple[SimAccount, SimOrder]] = {}  # by contract and exchange id

    def open_account(self, name: str) -> None:
        self.accounts.setdefault(name, SimAccount(name))

    def on_action(self, contract: str, action: Action, now: float) -> None:
        """Of the contract's market."""
        if not self.accounts:
            return
        rng = self._rng
        account = rng.choice(list(self.accounts.values()))
        if owned := self._resting.get((contract, action.order_id)):
            self._follow(*owned, action, now)
        elif action.kind == Kind.ADD and len(account.working) < MAX_WORKING and rng.random() < 0.5:
            order = self._place(account, contract, action, now)
            self._resting[contract, action.order_id] = account, order
            if rng.random() < 0.5:
                self._set_bracket(account, order)
        elif action.kind in (Kind.EXECUTE, Kind.TRADE) and contract in account.positions:
            account.positions[contract].mark = action.price
            self._push_position(account, contract, now)
        if rng.random() < self.activity:
            self._whim(account, contract, action.price, now)

    def take(self, account: SimAccount, contract: str, side: Side, price: int, sizes: list[int], now: float) -> None:
        """An order that trades at once, against hidden size."""
        order = self._place(account, contract, Action(Kind.ADD, 0, side, price, sum(sizes)), now)
        for size in sizes:
            self._fill(account, order, size, now)

    def garble(self) -> str:
        """Push a notification that names no order. Returns its account."""
        account = self._rng.choice(list(self.accounts.values()))
        self.on_push(EXCHANGE(**account.ids, notify_type=EXCHANGE.CANCEL))
        return account.name

    def _whim(self, account: SimAccount, contract: str, price: int, now: float) -> None:
        rng = self._rng
        if account.working and rng.random() < 0.4:
            order = rng.choice(list(account.working.values()))
            if rng.random() < 0.5:
                self._set_bracket(account, order)
            else:
                self._fail_to_change(account, order, now)
            return
        position = account.positions.get(contract, SimPosition())
        side = Side.ASK if position.bought - position.sold > rng.randint(-MAX_NET, MAX_NET) else Side.BID
        self.take(account, contract, side, price, rng.choice(([1], [2], [1, 1], [2, 1])), now)

    def _follow(self, account: SimAccount, order: SimOrder, action: Action, now: float) -> None:
        left = order.size - order.filled
        del self._resting[order.contract, action.order_id]
        if action.kind == Kind.EXECUTE:
            self._fill(account, order, action.size, now)
        elif action.kind == Kind.DELETE or (action.kind == Kind.CANCEL and action.size >= left):
            self.on_push(account.notice(RITHMIC, order, "CANCEL_PENDING", now, status="cancel pending"))
            self._finish(account, order)
            self._tell(account, order, "COMPLETE", "CANCEL", now)
        else:
            order.size = order.filled + (left - action.size if action.kind == Kind.CANCEL else action.size)
            order.price, order.exchange_id = action.price, str(action.new_id or action.order_id)
            self._tell(account, order, "MODIFIED", "MODIFY", now)
        if order.is_working:
            self._resting[order.contract, int(order.exchange_id)] = account, order
        self._push_bracket(account, order)

    def _place(self, account: SimAccount, contract: str, action: Action, now: float) -> SimOrder:
        order = SimOrder(str(next(self._numbers)), contract, action.side, action.price, action.size, "")
        account.working[order.basket_id] = order
        self.on_push(account.notice(RITHMIC, order, "ORDER_RCVD_FROM_CLNT", now, status="Order received from client"))
        order.exchange_id = str(action.order_id or f"X{order.basket_id}")
        self._tell(account, order, "OPEN", "STATUS", now)
        return order

    def _fill(self, account: SimAccount, order: SimOrder, size: int, now: float) -> None:
        order.filled += size
        if order.filled == order.size:
            self._finish(account, order)
        price = wire_price(order.price)
        execution = {"fill_id": f"F{next(self._numbers)}", "fill_price": price, "fill_size": size}
        fill = account.notice(EXCHANGE, order, "FILL", now, avg_fill_price=price, **execution)
        account.fills.append(fill)
        account.positions.setdefault(order.contract, SimPosition()).trade(order.side, order.price, size)
        ours = account.notice(RITHMIC, order, "OPEN" if order.is_working else "COMPLETE", now)
        is_lost, self.fills_to_lose = self.fills_to_lose > 0, max(self.fills_to_lose - 1, 0)
        self._push_both(None if order.is_working else ours, None if is_lost else fill)
        self._push_position(account, order.contract, now)

    def _finish(self, account: SimAccount, order: SimOrder) -> None:
        order.is_working = False
        account.finished.append(account.working.pop(order.basket_id))

    def _fail_to_change(self, account: SimAccount, order: SimOrder, now: float) -> None:
        """Both notifications carry the price that was wanted."""
        standing = dict(order.notices)
        for what in ("MODIFY_PENDING", "MODIFICATION_FAILED"):
            self.on_push(account.notice(RITHMIC, order, what, now, price=wire_price(order.price + TICK)))
        order.notices = standing

    def _set_bracket(self, account: SimAccount, order: SimOrder) -> None:
        order.ticks = {"target": self._rng.randint(4, 20), "stop": self._rng.randint(4, 20)}
        self._push_bracket(account, order)

    def _push_bracket(self, account: SimAccount, order: SimOrder) -> None:
        for leg, ticks in order.ticks.items():
            level = {f"{leg}_ticks": ticks, f"{leg}_quantity": order.size * order.is_working}
            self.on_push(pb.BracketUpdates(**account.ids, basket_id=order.basket_id, **level))

    def _tell(self, account: SimAccount, order: SimOrder, ours: str, theirs: str, now: float) -> None:
        self._push_both(account.notice(RITHMIC, order, ours, now), account.notice(EXCHANGE, order, theirs, now))

    def _push_both(self, ours: Message | None, theirs: Message | None) -> None:
        for message in (theirs, ours) if self.manners.exchange_first else (ours, theirs):
            if message is not None:
                self.on_push(message)

    def _push_position(self, account: SimAccount, contract: str, now: float) -> None:
        self.on_push(account.position_update(contract, now))
        self.on_push(account.balance_update(now))
