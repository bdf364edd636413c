"""Publishes events for plain Python code, without the cost of building a numpy record for each."""

from collections.abc import Iterable

from cython import address, cast, declare, double
from cython.cimports.fh.book.books import APPLIED
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import REASON_MALFORMED, SIDE_ASK, SIDE_BID, STATE_SYNCING, Event
from cython.cimports.libc.math import INFINITY, fabs, fmax, fmin, llround
from cython.cimports.libc.stdint import UINT32_MAX, int64_t, uint8_t, uint32_t, uint64_t

HALF_A_UNIT = 5e-10  # of fixed point


class Writer:
    def __init__(self, publisher: Publisher) -> None:
        self.publisher = publisher
        self.subject = publisher.context[0]
        self.fault = 0  # the Reason for which the last event was turned down, if it was

    def about(
        self,
        instrument: uint32_t,
        ts_vendor_recv: int64_t = 0,
        ts_event: int64_t = 0,
        flags: uint8_t = 0,
        seq: uint64_t = 0,
    ) -> None:
        """Set what the events that follow have in common."""
        subject = self.publisher.draft(address(self.subject), 0, instrument)
        subject.ts_vendor_recv = ts_vendor_recv
        subject.ts_event = ts_event
        subject.flags = flags
        subject.seq = seq

    def price(self, value: double) -> int:
        """In fixed point. One that does not fit, or is not a number, is counted and becomes NO_PRICE."""
        if not fabs(value) < 9_223_372_036.0:
            self.publisher.counters.out_of_range += 1
            return NO_PRICE
        whole = cast(int64_t, value)  # scaled apart from the fraction, so that the product loses no digits
        return whole * 1_000_000_000 + llround((value - whole) * 1e9)

    def best(self, instrument: uint32_t, side: uint8_t) -> int:
        """The price, or NO_PRICE, whether or not readers have been shown it."""
        ladder = address(self.publisher.books.all[instrument].ladders[side - SIDE_BID])
        if ladder.count == 0:
            return NO_PRICE
        key: int64_t = ladder.near[ladder.count - 1].key
        return key if side == SIDE_BID else -key

    def is_crossed(self, instrument: uint32_t, sides: Iterable[int] = (), prices: Iterable[float] = ()) -> bool:
        """Whether a book is crossed, or would be if it also had orders at these prices of the wire."""
        bid: int64_t = self.best(instrument, SIDE_BID)
        ask: int64_t = self.best(instrument, SIDE_ASK)
        highest: double = -INFINITY if bid == NO_PRICE else bid / 1e9
        lowest: double = INFINITY if ask == NO_PRICE else ask / 1e9
        for side, price in zip(sides, prices, strict=False):
            if side == SIDE_BID:
                highest = fmax(highest, price)
            else:
                lowest = fmin(lowest, price)
        return highest + HALF_A_UNIT >= lowest

    def keep_waiting(self, instrument: uint32_t, reason: uint8_t) -> None:
        """Give a syncing book a new reason."""
        self.publisher.set_state(instrument, STATE_SYNCING, reason)

    def write(
        self,
        kind: uint8_t,
        side: uint8_t = 0,
        price: int64_t = NO_PRICE,
        size: object = 0,
        order_id: uint64_t = 0,
        other_id: uint64_t = 0,
        flags: uint8_t = 0,
        *,
        code: uint8_t = 0,
        sets: uint8_t = 0,
        orders: int64_t = 0,
        other_price: int64_t = NO_PRICE,
        other_size: object = 0,
    ) -> bool:
        """False if the event did not fit its book, or was left out because a size did not fit the record."""
        event = declare(Event, self.subject)
        try:
            event.size = size
            event.other_size = other_size
        except OverflowError:
            event.size = -1
        if event.size < 0 or event.other_size < 0 or not 0 <= orders <= cast(int64_t, UINT32_MAX):
            self.publisher.counters.out_of_range += 1
            self.fault = REASON_MALFORMED
            return False
        event.kind = kind
        event.side = side
        event.price = price
        event.order_id = order_id
        event.other_id = other_id
        event.flags |= flags
        event.code = code
        event.sets = sets
        event.orders = orders
        event.other_price = other_price
        self.fault = self.publisher.publish(address(event))
        return self.fault == APPLIED
