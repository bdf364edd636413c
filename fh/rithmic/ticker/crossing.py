"""Whether orders cross, which is the only sign that a matching event has not yet been told in full."""

from collections.abc import Callable, Iterable

from fh.enums import Side
from fh.records import NO_PRICE
from fh.rithmic.connection.schema import Message, pb

BID, ASK = int(Side.BID), int(Side.ASK)
MAX_PRICE = 9e9  # one beyond fixed point is on no level

Quote = tuple[int, int]  # side and price


def are_crossed(quotes: Iterable[Quote]) -> bool:
    prices: dict[int, list[int]] = {BID: [], ASK: []}
    for side, price in quotes:
        if price != NO_PRICE and side in prices:
            prices[side].append(price)
    return bool(prices[BID] and prices[ASK]) and max(prices[BID]) >= min(prices[ASK])


def outcome_of(updates: Iterable[Message], to_fixed: Callable[[float], int]) -> dict[str, Quote | None]:
    """Where each order that they name rests after them, if it does."""
    outcome: dict[str, Quote | None] = {}
    for update in updates:
        ids = update.exchange_order_id[:]
        outcome |= dict.fromkeys(ids)
        entries = zip(ids, update.update_type, update.transaction_type, update.depth_price, strict=False)
        for order_id, kind, side, price in entries:
            rests = kind != pb.DepthByOrder.DELETE and abs(price) < MAX_PRICE
            outcome[order_id] = (side, to_fixed(price)) if rests else None
    return outcome
