"""One contract's market, and the messages that tell of it."""

import copy
import random
from collections.abc import Callable, Iterator
from typing import Any, Self

from fh.enums import Kind, Side
from fh.rithmic.connection.schema import Message, pb
from fh.sim.market import CENT, Action, Expected, Level, OrderFlow
from fh.sim.rithmic.manners import Manners

TICK = 25 * CENT
UPDATES = pb.RequestMarketDataUpdate
BOOK_BITS = UPDATES.BBO | UPDATES.ORDER_BOOK
BY_ORDER = 1 << 31  # stands for depth by order among a subscription's update bits
FIRST_AGGRESSOR = 1 << 40
SIDES = {Side.BID: "bid", Side.ASK: "ask"}

Push = tuple[int, Message]  # with the update bits that ask for it


def wire_price(price: int) -> float:
    return price / 1e9


class SimContract:
    def __init__(self, symbol: str, exchange: str, rng: random.Random, manners: Manners, underlying: str = "") -> None:
        self.symbol, self.exchange, self.underlying = symbol, exchange, underlying
        self.name = f"{symbol}@{exchange}"
        self.flow = OrderFlow(rng, tick=TICK, lot=1)
        self.book = self.flow.book
        self.seq = 0
        self.traded: dict[int, int] = {}  # the volume at each price
        self.on_action: Callable[[str, Action, float], None] = lambda _name, _action, _now: None
        self._manners = manners
        self._last_trade: Action | None = None
        for _ in range(manners.opening_steps):
            self._act()
        self._levels = {side: self.book.levels(side) for side in SIDES}
        self._told_prices = {order_id: order.price for order_id, order in self.book.orders.items()}

    def fork(self) -> Self:
        """A copy whose market goes on by itself, and fills no account's orders."""
        return copy.deepcopy(self, {id(self.on_action): lambda *_: None})

    def expected(self, book: str) -> Expected:
        bids, asks, volume, _ = self.book.expected()
        return Expected(bids[:1], asks[:1], volume) if book == "top" else Expected(bids, asks, volume)

    def step(self, seq: int, now: float) -> list[Push]:
        action = self._act()
        self.on_action(self.name, action, now)
        pushes = []
        if action.kind in (Kind.EXECUTE, Kind.TRADE):
            pushes.append((UPDATES.LAST_TRADE, self._trade(now)))
        if action.kind != Kind.TRADE:
            pushes += [(BY_ORDER, message) for message in self._event(action, seq, now)]
            pushes += self._level_updates(now)
        return pushes

    def order_update(self, action: Action, seq: int, now: float) -> Message:
        """For an action that is already in `book`."""
        kinds = pb.DepthByOrder
        order = self.book.orders.get(action.order_id)
        if order is None:
            entries = [(kinds.DELETE, action.order_id, 0)]
        else:
            entries = [(kinds.NEW if action.kind == Kind.ADD else kinds.CHANGE, action.order_id, order.size)]
        if action.new_id:
            entries.append((kinds.NEW, action.new_id, action.size))
        updates, ids, sizes = zip(*entries, strict=True)
        self.seq = seq
        return kinds(
            **self._head(now),
            **self._numbered(seq),
            **self._manners.sized(depth_size=sizes),
            **self._previous_prices(ids),
            update_type=updates,
            transaction_type=[action.side] * len(ids),
            depth_price=[wire_price(order.price if order else action.price)] * len(ids),
            depth_order_priority=ids,
            exchange_order_id=map(str, ids),
            source_ssboe=int(now),
            source_nsecs=int(now % 1 * 1e9),
        )

    def order_snapshot(self, number: int = 0) -> list[dict[str, Any]]:
        levels: dict[tuple[Side, int], dict[int, int]] = {}
        for order_id, order in self.book.orders.items():
            levels.setdefault((order.side, order.price), {})[order_id] = order.size
        return [
            {
                "symbol": self.symbol,
                "exchange": self.exchange,
                "depth_side": side,
                "depth_price": wire_price(price),
                "depth_order_priority": list(sizes),
                "exchange_order_id": [str(order_id) for order_id in sizes],
                **self._numbered(number or self.seq),
                **self._manners.sized(depth_size=list(sizes.values())),
            }
            for (side, price), sizes in levels.items()
        ]

    def stored_state(self, now: float) -> Iterator[Push]:
        """What a new subscriber is sent."""
        head = self._head(now)
        stored = head | {"is_snapshot": True}
        yield UPDATES.MARKET_MODE, pb.MarketMode(**head, market_mode="Open")
        yield UPDATES.OPEN_INTEREST, pb.OpenInterest(**stored, open_interest=1000)
        if self._last_trade:
            yield UPDATES.LAST_TRADE, self._trade(now, is_snapshot=True)
            prices = [wire_price(price) for price in self.traded]
            figures = {"open_price": prices[0], "high_price": max(prices), "low_price": min(prices)}
            yield UPDATES.OPEN | UPDATES.HIGH_LOW, pb.TradeStatistics(**stored, **figures, presence_bits=7)
        style, kinds = self._manners.stored_book, pb.OrderBook
        parts = [{side: self._levels[side]} for side in SIDES] if style != "whole" else [self._levels]
        for part, in_batch in zip(parts, (kinds.BEGIN, kinds.END), strict=False):
            yield UPDATES.BBO, self._quote(list(part), now, is_snapshot=True)
            yield (
                UPDATES.ORDER_BOOK,
                self._level_frame(in_batch if style == "batch" else kinds.SNAPSHOT_IMAGE, part, now),
            )

    def aggregate(self, bits: int, now: float) -> Message:
        """The whole quote or book, in place of the changes to it."""
        if bits == UPDATES.BBO:
            return self._quote(list(SIDES), now)
        return self._level_frame(pb.OrderBook.SNAPSHOT_IMAGE, self._levels, now)

    def _previous_prices(self, ids: tuple[int, ...]) -> dict[str, list[float] | list[bool]]:
        if self._manners.previous_price == "none":
            return {}
        told = [self._told_prices.pop(order_id, None) for order_id in ids]
        self._told_prices |= {each: self.book.orders[each].price for each in ids if each in self.book.orders}
        shift = TICK if self._manners.previous_price == "other" else 0
        return {
            "prev_depth_price": [0 if price is None else wire_price(price + shift) for price in told],
            "prev_depth_price_flag": [price is not None for price in told],
        }

    def _act(self) -> Action:
        action = self.flow.step()
        if action.kind in (Kind.EXECUTE, Kind.TRADE):
            self._last_trade = action
            self.traded[action.price] = self.traded.get(action.price, 0) + action.size
        return action

    def _event(self, action: Action, seq: int, now: float) -> list[Message]:
        messages = [self.order_update(action, seq, now)]
        if action.kind == Kind.EXECUTE and self._manners.splits_events:
            aggressor = Action(Kind.DELETE, FIRST_AGGRESSOR + seq, Side(Side.BOTH - action.side), action.price, 0)
            arrival, departure = self.order_update(aggressor, seq, now), self.order_update(aggressor, seq, now)
            arrival.update_type[0] = arrival.NEW
            (arrival.depth_size or arrival.depth_size_64)[0] = action.size
            departure.MergeFrom(messages[0])
            messages = [arrival, departure]
        if self._manners.ends_events:
            messages.append(
                pb.DepthByOrderEndEvent(symbol=[self.symbol], exchange=[self.exchange], sequence_number=seq)
            )
        return messages

    def _head(self, now: float) -> dict[str, Any]:
        return {"symbol": self.symbol, "exchange": self.exchange, "ssboe": int(now), "usecs": int(now % 1 * 1e6)}

    def _numbered(self, seq: int) -> dict[str, int]:
        return {"sequence_number": seq} if self._manners.numbered else {}

    def _trade(self, now: float, is_snapshot: bool | None = None) -> Message:
        assert self._last_trade is not None
        return pb.LastTrade(
            **self._head(now),
            **self._manners.sized(trade_size=self._last_trade.size),
            is_snapshot=is_snapshot,
            presence_bits=pb.LastTrade.LAST_TRADE | pb.LastTrade.VOLUME,
            trade_price=wire_price(self._last_trade.price),
            aggressor={Side.BID: pb.SELL, Side.ASK: pb.BUY}.get(self._last_trade.side),
            volume=self.book.volume,
        )

    def _level_updates(self, now: float) -> list[Push]:
        before, self._levels = self._levels, {side: self.book.levels(side) for side in SIDES}
        changes = []
        for side, levels in self._levels.items():
            gone = {level[0] for level in before[side]} - {level[0] for level in levels}
            changed = [*((price, 0, 0) for price in sorted(gone)), *sorted(set(levels) - set(before[side]))]
            changes += [{side: [level]} for level in changed]
        kinds = pb.OrderBook
        parts = [kinds.SOLO] if len(changes) < 2 else [kinds.BEGIN, *[kinds.MIDDLE] * (len(changes) - 2), kinds.END]
        pushes = [(UPDATES.ORDER_BOOK, self._level_frame(*each, now)) for each in zip(parts, changes, strict=False)]
        if moved := [side for side in SIDES if before[side][:1] != self._levels[side][:1]]:
            pushes.append((UPDATES.BBO, self._quote(moved, now)))
        return pushes

    def _level_frame(self, update_type: int, sides: dict[Side, list[Level]], now: float) -> Message:
        fields: dict[str, Any] = {}
        for side, levels in sides.items():
            fields[f"{SIDES[side]}_price"] = [wire_price(price) for price, _, _ in levels]
            fields[f"{SIDES[side]}_orders"] = [orders for _, _, orders in levels]
            fields |= self._manners.sized(**{f"{SIDES[side]}_size": [size for _, size, _ in levels]})
        return pb.OrderBook(**self._head(now), **fields, update_type=update_type, presence_bits=sum(sides))

    def _quote(self, sides: list[Side], now: float, is_snapshot: bool | None = None) -> Message:
        fields: dict[str, Any] = {}
        for side in sides:
            for price, size, orders in self._levels[side][:1]:
                fields |= {f"{SIDES[side]}_price": wire_price(price), f"{SIDES[side]}_orders": orders}
                fields |= self._manners.sized(**{f"{SIDES[side]}_size": size})
        return pb.BestBidOffer(
            **self._head(now),
            **fields,
            is_snapshot=is_snapshot,
            presence_bits=sum(side for side in sides if self._levels[side]),
            clear_bits=sum(side for side in sides if not self._levels[side]),
        )
