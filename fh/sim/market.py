"""Believable order flow, and the plainest possible book to hold it. Every simulated venue trades on these."""

import random
from dataclasses import dataclass, field
from typing import NamedTuple

from fh.enums import Kind, Side

CENT = 10_000_000

Level = tuple[int, int, int]  # price, size, orders


class Order(NamedTuple):
    side: Side
    price: int
    size: int


class Action(NamedTuple):
    """ADD, CANCEL, DELETE, REPLACE, MODIFY, EXECUTE, or a TRADE against hidden size."""

    kind: Kind
    order_id: int
    side: Side
    price: int
    size: int
    new_id: int = 0


class Expected(NamedTuple):
    """What a reader should see. An order count of 0 means that the feed has none."""

    bids: list[Level]
    asks: list[Level]
    volume: int | None
    optional: bool = False  # the feed need not list it


@dataclass
class ReferenceBook:
    orders: dict[int, Order] = field(default_factory=dict)  # in the order in which they joined their queues
    volume: int = 0

    def apply(self, action: Action) -> None:
        kind, order_id = action.kind, action.order_id
        if kind in (Kind.EXECUTE, Kind.TRADE):
            self.volume += action.size
        if kind in (Kind.CANCEL, Kind.EXECUTE) and action.size < self.orders[order_id].size:
            self.orders[order_id] = self.orders[order_id]._replace(size=self.orders[order_id].size - action.size)
        elif kind not in (Kind.ADD, Kind.TRADE) and not self._only_shrinks(action):
            del self.orders[order_id]
        if kind in (Kind.ADD, Kind.REPLACE, Kind.MODIFY):
            self.orders[action.new_id or order_id] = Order(action.side, action.price, action.size)

    def levels(self, side: Side) -> list[Level]:
        """Best first."""
        totals: dict[int, Level] = {}
        for order in self.orders.values():
            if order.side == side and order.size:
                _, size, count = totals.get(order.price, (0, 0, 0))
                totals[order.price] = (order.price, size + order.size, count + 1)
        return sorted(totals.values(), reverse=side == Side.BID)

    def expected(self) -> Expected:
        return Expected(self.levels(Side.BID), self.levels(Side.ASK), self.volume)

    def _only_shrinks(self, action: Action) -> bool:
        """Such a modify keeps the order's place in its queue."""
        order = self.orders[action.order_id]
        return action.kind == Kind.MODIFY and action.price == order.price and action.size <= order.size


class OrderFlow:
    """One instrument's market: orders cluster at the touch, and the price wanders as they trade. It never crosses."""

    KINDS = (Kind.ADD, Kind.DELETE, Kind.REPLACE, Kind.MODIFY, Kind.EXECUTE, Kind.CANCEL, Kind.TRADE)

    def __init__(self, rng: random.Random, resting: int = 60, tick: int = CENT, lot: int = 100) -> None:
        """The book settles at about `resting` orders."""
        self.book = ReferenceBook()
        self._rng = rng
        self._resting = resting
        self._tick = tick
        self._lot = lot
        self._fair = rng.randrange(2_000, 40_000) * tick
        self._last_id = 0  # so books reuse each other's ids, as venues may

    def step(self) -> Action:
        """The next action, already applied to `book`."""
        action = self._choose()
        self.book.apply(action)
        return action

    def _choose(self) -> Action:
        rng, orders = self._rng, self.book.orders
        fullness = len(orders) / self._resting
        (kind,) = rng.choices(self.KINDS, (45, 41 * fullness, 6, 2, 4, 1, 1)) if orders else (Kind.ADD,)
        size = self._lot * rng.choice((1, 1, 1, 2, 2, 3, 5, 10))
        side = rng.choice((Side.BID, Side.ASK))
        if kind == Kind.TRADE:
            return Action(kind, 0, Side.NONE, self._fair, size)
        if kind == Kind.ADD:
            self._last_id += 1
            return Action(kind, self._last_id, side, self._price(side), size)
        order_id = (self._best(side) if kind == Kind.EXECUTE else None) or rng.choice(list(orders))
        order = orders[order_id]
        if kind in (Kind.REPLACE, Kind.MODIFY):
            self._last_id += 1
            new_id = self._last_id if kind == Kind.REPLACE else 0
            return Action(kind, order_id, order.side, self._price(order.side), size, new_id)
        if kind == Kind.EXECUTE:
            self._fair = max(order.price, 200 * self._tick)
        return Action(
            kind, order_id, order.side, order.price, order.size if kind == Kind.DELETE else min(size, order.size)
        )

    def _best(self, side: Side) -> int | None:
        sign = -1 if side == Side.BID else 1
        ranked = [(sign * order.price, order_id) for order_id, order in self.book.orders.items() if order.side == side]
        return min(ranked)[1] if ranked else None

    def _price(self, side: Side) -> int:
        sign, opposite = (-1, Side.ASK) if side == Side.BID else (1, Side.BID)
        price = self._fair + sign * self._tick * min(int(self._rng.expovariate(0.25)), 100)
        facing = self._best(opposite)
        if facing is not None and sign * (price - self.book.orders[facing].price) <= 0:
            return self.book.orders[facing].price + sign * self._tick
        return price
