"""One instrument of the simulated BO: its order flow, seen as levels."""

import random
from collections.abc import Iterator
from dataclasses import replace

from fh.bo import wire
from fh.enums import Kind, Side
from fh.records import PRICE_DECIMALS
from fh.sim.market import CENT, Expected, OrderFlow

PRICE_SCALE, SIZE_SCALE = 10**PRICE_DECIMALS, 10**wire.SIZE_DECIMALS
LOT = 1_234_567
FAR_ASK = (Side.ASK, 10**19)  # too high for a record


class Listing:
    def __init__(self, symbol: str, symbol_enum: int, rng: random.Random, resting: int) -> None:
        self.symbol, self.symbol_enum = symbol, symbol_enum
        self.tick = CENT
        self.unlisted_until = self.spoilt_until = self.far_ask_until = 0.0
        self._flow = OrderFlow(rng, resting, lot=LOT)
        for _ in range(3 * resting):
            self._flow.step()
        self._levels: dict[tuple[Side, int], tuple[int, int]] = {}
        self._volume = 0  # as of the latest level update
        self._blank = wire.LevelUpdate(symbol_enum=symbol_enum, symbol=symbol.encode())  # holds the statistics
        list(self.catch_up(0))

    def description(self, part: int) -> wire.Instrument:
        named = wire.Instrument(part=part, symbol_enum=self.symbol_enum, symbol=self.symbol.encode())
        return replace(named, tick=self.tick / PRICE_SCALE, min_size=1 / SIZE_SCALE, max_size=1000)

    def step(self, now: float) -> Iterator[wire.LevelUpdate | wire.ExecReport]:
        action, blank = self._flow.step(), self._blank
        if action.kind in (Kind.EXECUTE, Kind.TRADE):
            price, size = action.price / PRICE_SCALE, action.size / SIZE_SCALE
            blank.last, blank.high, blank.low = price, max(blank.high, price), min(blank.low or price, price)
            trade = wire.ExecReport(symbol_enum=self.symbol_enum, symbol=blank.symbol, price=price, size=size)
            yield replace(trade, side=Side.ASK if action.side == Side.BID else Side.BID)
        yield from self.catch_up(now)

    def catch_up(self, now: float) -> Iterator[wire.LevelUpdate]:
        """Each level that has changed. `expected` follows them one by one."""
        book = self._flow.book
        levels = {(side, price): (size, n) for side in (Side.BID, Side.ASK) for price, size, n in book.levels(side)}
        if now < self.far_ask_until:
            levels[FAR_ASK] = (LOT, 1)
        for level in [level for level in self._levels | levels if self._levels.get(level) != levels.get(level)]:
            self._volume, self._blank.volume = book.volume, book.volume / SIZE_SCALE
            if level in levels:
                self._levels[level] = levels[level]
            else:
                del self._levels[level]
            yield self._update(*level)

    def snapshot(self) -> list[wire.LevelUpdate]:
        return [self._update(*level) for level in self._levels]

    def expected(self) -> Expected:
        bids, asks = (
            sorted((price, *held) for (side, price), held in self._levels.items() if side == wanted)
            for wanted in (Side.BID, Side.ASK)
        )
        return Expected(bids[::-1], asks, self._volume if self._levels else None)

    def _update(self, side: Side, price: int) -> wire.LevelUpdate:
        size, orders = self._levels.get((side, price), (0, 0))
        return replace(self._blank, side=side, price=price / PRICE_SCALE, size=size / SIZE_SCALE, orders=orders)
