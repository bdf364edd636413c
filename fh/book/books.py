"""Applies events to books, whatever venue they came from.

The orders of all books share one hash map. Clearing a book only advances its epoch; the cleared orders are
taken out later, one at a time, when their room is needed.
"""

from cython import address, bint, cast, declare, pointer, sizeof
from cython.cimports.fh.book.books import (
    APPLIED,
    DUPLICATE_ORDER,
    EPOCH_MASK,
    INVALID_ORDER,
    LEVELS_FULL,
    MAX_ORDER_SIZE_BITS,
    ORDERS_FULL,
    OVERFILL,
    UNKNOWN_ORDER,
    Book,
    Order,
    Outcome,
    rests,
)
from cython.cimports.fh.book.deep import Level
from cython.cimports.fh.book.hashmap import HashMap
from cython.cimports.fh.book.levels import NO_ROOM, Levels
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import (
    KIND_ADD,
    KIND_BEST,
    KIND_CANCEL,
    KIND_DELETE,
    KIND_EXECUTE,
    KIND_LEVEL,
    KIND_QUOTE,
    KIND_REPLACE,
    SETS_ASK,
    SETS_BID,
    SIDE_ASK,
    SIDE_BID,
    Event,
    ImageHead,
)
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import address_of, prefetch

from fh.book.memory import allocate

MIN_NEAR_LEVELS = 64


class Books:
    def __init__(self, instruments: int, depth: int, max_orders: int, max_levels: int) -> None:
        """With no `max_levels`, books hold only their best bid and ask."""
        self.memory = allocate(instruments * sizeof(Book))
        self.all = cast(pointer[Book], address_of(self.memory))
        self.levels = Levels(2 * instruments, max(MIN_NEAR_LEVELS, 2 * depth) if max_levels else 1, max_levels)
        self.orders = HashMap(2 * max_orders + 8, sizeof(Order))
        self.depth = depth
        self.max_orders = max_orders
        self.resting = self.cleared = self.sweep_slot = 0
        ladder: uint64_t
        for ladder in range(2 * cast(uint64_t, instruments)):
            self.levels.attach(address(self.all[ladder // 2].ladders[ladder % 2]), ladder)

    def warm(self, event: pointer[Event]) -> None:
        """Start loading what `apply` will need. Do this for a whole datagram, then `warm_levels`."""
        prefetch(self.all + event.instrument)
        if event.kind <= KIND_EXECUTE:
            self.orders.warm(event.order_id, event.instrument)
            if event.kind == KIND_REPLACE:
                self.orders.warm(event.other_id, event.instrument)

    def warm_levels(self, event: pointer[Event]) -> None:
        for side in range(2):
            ladder = address(self.all[event.instrument].ladders[side])
            prefetch(ladder.near + ladder.count - 1)

    def apply(self, event: pointer[Event]) -> Outcome:
        """Also completes the event with what the wire leaves out: the order's side, price and size."""
        book = self.all + event.instrument
        book.seq = event.seq
        book.ts_event = event.ts_event
        if event.kind == KIND_ADD:
            return self._add(book, event, event.order_id)
        if event.kind <= KIND_EXECUTE:
            return self._amend(book, event)
        if event.kind == KIND_QUOTE:
            if event.sets & SETS_BID:
                self._set_best(book, SIDE_BID, event.price, event.size, 0)
            if event.sets & SETS_ASK:
                self._set_best(book, SIDE_ASK, event.other_price, event.other_size, 0)
        elif event.kind > KIND_BEST:
            self._clear(book)
        elif event.side != SIDE_BID and event.side != SIDE_ASK:
            return INVALID_ORDER
        elif event.kind == KIND_LEVEL:
            return self._change(book, event.side, event.price, event.size, event.orders, True)
        else:
            self._set_best(book, event.side, event.price, event.size, event.orders)
        return APPLIED

    def has_order(self, instrument: uint32_t, order_id: uint64_t) -> bint:
        return rests(self.all + instrument, self.orders.find(order_id, instrument))

    def draw(self, book: pointer[Book], image: pointer[ImageHead]) -> None:
        """Fill in the levels behind an image's head."""
        depth: int64_t = self.depth
        prices = cast(pointer[int64_t], image + 1)
        orders = cast(pointer[uint32_t], prices + 4 * depth)
        for side in range(2):
            shown: int64_t = min(depth, book.ladders[side].count)
            level = book.ladders[side].near + book.ladders[side].count
            for rank in range(shown):
                level -= 1
                prices[rank] = -level.key if side else level.key
                prices[depth + rank] = level.size
                orders[rank] = level.orders
            for rank in range(shown, depth):
                prices[rank] = NO_PRICE
                prices[depth + rank] = orders[rank] = 0
            prices += 2 * depth
            orders += depth

    def _sweep(self) -> None:
        while True:
            entry = self.orders.at(self.sweep_slot)
            if entry.value and not rests(self.all + entry.scope, entry):
                self.orders.remove(entry)
                self.cleared -= 1
                return
            # Stepping by a prime spreads the holes, where a linear sweep would leave one crowded end.
            self.sweep_slot = (self.sweep_slot + 2_147_483_647) % self.orders.slots

    def _add(self, book: pointer[Book], event: pointer[Event], order_id: uint64_t) -> Outcome:
        if (event.side != SIDE_BID and event.side != SIDE_ASK) or event.size >> MAX_ORDER_SIZE_BITS:
            return INVALID_ORDER
        if self.resting == self.max_orders:
            return ORDERS_FULL
        if 8 * (self.resting + self.cleared) > 5 * self.orders.slots:
            self._sweep()
        order = cast(pointer[Order], self.orders.find(order_id, event.instrument))
        if rests(book, address(order.entry)):
            return DUPLICATE_ORDER
        if self._change(book, event.side, event.price, event.size, event.size != 0, False) != APPLIED:
            return LEVELS_FULL
        self.cleared -= order.entry.value != 0
        order.entry.value = book.epoch << 2 | event.side
        order.price = event.price
        order.size = event.size
        book.orders += 1
        self.resting += 1
        return APPLIED

    def _amend(self, book: pointer[Book], event: pointer[Event]) -> Outcome:
        order = cast(pointer[Order], self.orders.find(event.order_id, event.instrument))
        if not rests(book, address(order.entry)):
            return UNKNOWN_ORDER
        event.side = order.entry.value & 3
        event.other_price = order.price
        event.other_size = order.size
        if event.kind == KIND_DELETE:
            event.size = order.size
        if event.kind in (KIND_DELETE, KIND_CANCEL, KIND_EXECUTE):
            return self._reduce(book, order, event)
        self._remove(book, order)
        return self._add(book, event, event.other_id if event.kind == KIND_REPLACE else event.order_id)

    def _reduce(self, book: pointer[Book], order: pointer[Order], event: pointer[Event]) -> Outcome:
        if event.price == NO_PRICE:
            event.price = order.price
        if cast(uint64_t, event.size) >= cast(uint64_t, order.size):
            self._remove(book, order)
            return APPLIED if event.size == event.other_size else OVERFILL
        order.size -= event.size
        return self._change(book, event.side, order.price, -event.size, 0, False)

    def _remove(self, book: pointer[Book], order: pointer[Order]) -> None:
        self._change(book, order.entry.value & 3, order.price, -order.size, -1, False)
        self.orders.remove(address(order.entry))
        book.orders -= 1
        self.resting -= 1

    def _change(
        self, book: pointer[Book], side: uint8_t, price: int64_t, size: int64_t, orders: int64_t, absolute: bint
    ) -> Outcome:
        # An order with no size, or with a price out of range, is known by its id but is on no level.
        if price == NO_PRICE or (size == 0 and not absolute):
            return APPLIED
        change = declare(Level)
        change.key = price if side == SIDE_BID else -price
        change.size = size
        change.orders = orders
        rank = self.levels.change(address(book.ladders[side - SIDE_BID]), address(change), absolute)
        if rank == NO_ROOM:
            return LEVELS_FULL
        book.changed |= rank < self.depth
        return APPLIED

    def _set_best(self, book: pointer[Book], side: uint8_t, price: int64_t, size: int64_t, orders: int64_t) -> None:
        ladder = address(book.ladders[side - SIDE_BID])
        best = ladder.near
        if ladder.count > 1:
            self.levels.clear(ladder)
            book.changed = True
        if size == 0 or price == NO_PRICE:
            book.changed |= ladder.count
            ladder.count = 0
            return
        key: int64_t = price if side == SIDE_BID else -price
        book.changed |= ladder.count == 0 or best.key != key or best.size != size or best.orders != orders
        best.key = key
        best.size = size
        best.orders = orders
        ladder.count = 1

    def _clear(self, book: pointer[Book]) -> None:
        for side in range(2):
            book.changed |= book.ladders[side].count != 0
            self.levels.clear(address(book.ladders[side]))
        book.epoch = (book.epoch + 1) & EPOCH_MASK
        self.resting -= book.orders
        self.cleared += book.orders
        book.orders = 0
