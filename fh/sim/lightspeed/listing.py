"""One symbol's order flow on one ECN, as lines that are spelt in every way that the protocol allows."""

import random

from fh.enums import Kind, Side
from fh.lightspeed.settings import split_symbol
from fh.sim.market import Order, OrderFlow
from fh.sim.pacing import Manners
from fh.units import to_text

SIDES = {Side.BID: "B", Side.ASK: "S", Side.NONE: "X"}


class Listing:
    def __init__(self, symbol: str, rng: random.Random, resting: int = Manners.resting) -> None:
        self.symbol = symbol
        self.ticker, self.ecn = split_symbol(symbol)
        self.flow = OrderFlow(rng, resting)
        self.refused_until = self.ignored_until = self.spoilt_until = 0.0
        self.down_until = 0.0  # its ECN's line; 0 once it is back
        self.volumes_at_subscription: set[int] = set()
        self._rng = rng
        for _ in range(3 * resting):
            self.flow.step()

    def line(self, kind: str, *fields: object) -> str:
        return "|".join(map(str, (kind, self.ecn, self.ticker, *fields)))

    def snapshot(self, stamp: int) -> list[str]:
        return [*(self._add(number, order, stamp) for number, order in self.flow.book.orders.items()), self.line("ES")]

    def step(self, stamp: int) -> list[str]:
        action, orders = self.flow.step(), self.flow.book.orders
        named = SIDES[action.side], _order_id(action.order_id)
        if action.kind == Kind.ADD:
            return [self._add(action.order_id, orders[action.order_id], stamp)]
        if action.kind == Kind.TRADE:
            return [self.line("ET", SIDES[action.side], self._price(action.price), action.size, stamp)]
        if action.kind == Kind.EXECUTE:
            return [self.line("EE", *named, action.size, stamp)]
        if order := orders.get(action.order_id):
            went_to_the_back = action.kind == Kind.MODIFY and action.order_id == next(reversed(orders))
            reset = "T" if went_to_the_back else "F"
            return [self.line("ER", *named, order.size, self._price(order.price), reset, stamp)]
        replacement = [self._add(action.new_id, orders[action.new_id], stamp)] if action.new_id else []
        return [self.line("EX", *named, action.size, stamp), *replacement]

    def imbalance(self, stamp: int) -> str:
        side, size = self._rng.choice("BS"), 100 * self._rng.randrange(1, 100)
        price = self._price(max((order.price for order in self.flow.book.orders.values()), default=0))
        if self.ecn == "ARCA":
            return f"AI|{self.ticker}|{price}|5000|{side}{size}|{side}100|C|0|{stamp}"
        return f"NI|{self.ticker}|5000|{size}|{side}|{price}|{price}|{price}|C|L|{stamp}"

    def _add(self, number: int, order: Order, stamp: int) -> str:
        tail = self._rng.choice(((), (), ("NSDQ",), ("NSDQ", "extra")))
        return self.line("EA", SIDES[order.side], _order_id(number), order.size, self._price(order.price), stamp, *tail)

    def _price(self, price: int) -> str:
        text = str(to_text(price))
        return self._rng.choice((text, text, f"P{text}", f"0{text}", f"{text}0" if "." in text else f"{text}.0"))


def _order_id(number: int) -> str:
    """Neighbours differ only in ways that a careless client would overlook."""
    stem = number // 4
    return (f"{stem}", f"0{stem}", f"A{stem}", f"{stem + 2**64}")[number % 4]
