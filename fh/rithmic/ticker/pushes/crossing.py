"""Whether orders cross, which is the only sign that a matching event has not yet been told in full."""

from cython import NULL, address, bint, declare, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.fixed_point import fixed_price
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.crossing import DELETE, Touch, is_crossed
from cython.cimports.fh.rithmic.ticker.pushes.held import HeldPushes
from cython.cimports.fh.rithmic.ticker.pushes.text_table import Row, TextTable, key_of
from cython.cimports.libc.stdint import uint32_t


def touch_of(publisher: Publisher, instrument: uint32_t) -> Touch:
    bids = address(publisher.books.all[instrument].ladders[0])
    asks = address(publisher.books.all[instrument].ladders[1])
    touch = declare(Touch)
    touch.bid = bids.near[bids.count - 1].key if bids.count else -NO_PRICE
    touch.ask = -asks.near[asks.count - 1].key if asks.count else NO_PRICE
    return touch


def would_cross(touch: Touch, orders: TextTable, event: HeldPushes, outcome: TextTable) -> bint:
    """Not if the book is crossed already. `outcome` is room to work in."""
    if is_crossed(touch):
        return False
    _find_outcome(event, outcome)
    after = declare(Touch)
    after.bid, after.ask = -NO_PRICE, NO_PRICE
    for index in range(outcome.count):
        _include(address(touch), outcome.rows[index])
        _include(address(after), outcome.rows[index])
    for index in range(orders.count if is_crossed(touch) else 0):  # it may have removed the orders that it crosses
        if outcome.find(key_of(orders.rows[index])) == NULL:
            _include(address(after), orders.rows[index])
    outcome.clear()
    return is_crossed(after)


def _find_outcome(event: HeldPushes, outcome: TextTable) -> int:
    """Where each order that the event names rests after it. One that is gone has no size."""
    push = event.push
    event.rewind()
    while event.advance():
        for index in range(p.count_of(push, p.EXCHANGE_ORDER_ID)):
            order = outcome.find_or_insert(p.text_at(push, p.EXCHANGE_ORDER_ID, index))
            order.side = p.number_at(push, p.TRANSACTION_TYPE, index)
            order.price = fixed_price(p.double_at(push, p.DEPTH_PRICE, index))
            order.size = p.number_at(push, p.size_field(push, p.DEPTH_SIZE), index)
            if p.number_at(push, p.UPDATE_TYPE, index) == DELETE:
                order.size = 0
    return 0


def _include(touch: pointer[Touch], order: pointer[Row]) -> None:
    if order.size and order.price != NO_PRICE:
        if order.side == r.SIDE_BID:
            touch.bid = max(touch.bid, order.price)
        elif order.side == r.SIDE_ASK:
            touch.ask = min(touch.ask, order.price)
