"""A made-up past. It depends only on the symbol and the time, so every replay of a window is the same."""

import random
from collections.abc import Iterator
from typing import Any, NamedTuple

from fh.enums import BarUnit
from fh.rithmic.history.bars import to_index
from fh.rithmic.settings import BarSize

UNIT_SECONDS = {BarUnit.SECOND: 1, BarUnit.MINUTE: 60, BarUnit.DAY: 86_400, BarUnit.WEEK: 7 * 86_400}
TICK = 0.25

Bar = tuple[int, dict[str, Any]]  # the second in which it closes, and its fields


class Trade(NamedTuple):
    second: int
    microsecond: int
    price: float
    size: int
    at_ask: bool


def trades_in(symbol: str, second: int) -> list[Trade]:
    """Some come twice over, as when one order fills two that are alike."""
    rng = random.Random(f"{symbol} {second}")
    trades = [
        Trade(second, rng.randrange(10 ** rng.randint(3, 6)), 5000 + TICK * rng.randint(-8, 8), rng.randint(1, 9), side)
        for side in rng.choices((True, False), k=rng.randint(1, 5))
    ]
    return sorted(trades + trades[: rng.randint(0, 1)])


def bars(symbol: str, size: BarSize, start: int, end: int) -> Iterator[Bar]:
    return (_time_bars if size.timed else _tick_bars)(symbol, size, start, end)


def profile(symbol: str, second: int) -> dict[float, list[int]]:
    """For the time bar that closes then: at each price, the volume at the bid and at the ask."""
    volumes: dict[float, list[int]] = {}
    for trade in trades_in(symbol, second):
        volumes.setdefault(trade.price, [0, 0])[trade.at_ask] += trade.size
    return volumes


def _time_bars(symbol: str, size: BarSize, start: int, end: int) -> Iterator[Bar]:
    """One second's trades stand for the whole period's, which would be slow to make."""
    length = size.period * UNIT_SECONDS[size.unit]
    period = size.period if size.dated else length
    for second in range(start + -start % length, end + 1, length):
        yield second, _summary(trades_in(symbol, second)) | {"marker": to_index(size, second), "period": str(period)}


def _tick_bars(symbol: str, size: BarSize, start: int, end: int) -> Iterator[Bar]:
    """Counted off from the start of the window."""
    held: list[Trade] = []
    for second in range(start, end + 1):
        for trade in trades_in(symbol, second):
            held.append(trade)
            if _extent(size.unit, held) >= size.period:
                times = {
                    "data_bar_ssboe": [held[0].second, second],
                    "data_bar_usecs": [held[0].microsecond, trade.microsecond],
                }
                yield second, _summary(held) | times | {"type_specifier": str(size.period)}
                held = []
        if size.unit == BarUnit.RANGE and size.period > 16:  # the price never moves so far
            return


def _extent(unit: BarUnit, trades: list[Trade]) -> float:
    if unit == BarUnit.RANGE:
        return (max(trade.price for trade in trades) - min(trade.price for trade in trades)) / TICK
    return len(trades) if unit == BarUnit.TRADE else sum(trade.size for trade in trades)


def _summary(trades: list[Trade]) -> dict[str, Any]:
    prices = [trade.price for trade in trades]
    return {
        "open_price": prices[0],
        "high_price": max(prices),
        "low_price": min(prices),
        "close_price": prices[-1],
        "num_trades": len(trades),
        "volume": sum(trade.size for trade in trades),
        "bid_volume": sum(trade.size for trade in trades if not trade.at_ask),
        "ask_volume": sum(trade.size for trade in trades if trade.at_ask),
    }
