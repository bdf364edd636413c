"""Template 160: orders, and the snapshot that they start from.

Updates state an order's whole price and size, so replaying one that the snapshot already holds ends in the right
book. That is what allows a join with no sequence numbers.

One matching event may span several updates, and nothing marks its last. So an event is held until the next begins or
the read ends, and for longer if it would leave the book crossed.
"""

from typing import Any

from cython import NULL, address, bint, cast, declare, double, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.fixed_point import fixed_price
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.crossing import DELETE, NEW, is_crossed, touch_of, would_cross
from cython.cimports.fh.rithmic.ticker.pushes.held import HeldPushes
from cython.cimports.fh.rithmic.ticker.pushes.order_writer import MAX_HELD_UPDATES, MAX_WAITING_UPDATES
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import Push, Text, count_of, number_at, number_of
from cython.cimports.fh.rithmic.ticker.pushes.text_table import Row, TextTable, key_of, text_of
from cython.cimports.fh.rithmic.ticker.pushes.writer import BookWriter, plain_number
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint8_t, uint64_t
from cython.cimports.ringbuf.native import Bytes

from fh.enums import Reason

Terms = tuple[int, int, int]  # side, price, size. The wire numbers sides as we do.

_last_alias = declare(uint64_t, INT64_MAX)  # ids that are not plain numbers are given numbers above this


class OrderWriter(BookWriter):
    def __init__(self, book: Any) -> None:
        BookWriter.__init__(self, book)
        self.orders, self.outcome, self.touched = TextTable(), TextTable(), TextTable()
        self.held = HeldPushes(book.ticker.held_push)
        self.last_seen = 0

    def reset(self) -> None:
        self.orders.clear()
        self.touched.clear()
        self.held.clear()
        self.event_id = self.seq = self.included = self.newest_included = 0
        self.overlap_until = 0.0
        self.has_snapshot = self.is_crossing = self.is_audited = False

    def on_push(self, push: Push) -> bint:
        self.last_seen = number_of(push, p.SEQUENCE_NUMBER)
        event_id: uint64_t = self.last_seen or cast(uint64_t, p.exchange_time(push))
        if self.has_snapshot and self.held.count and event_id != self.event_id:
            self.publish_event()
        if self.state != r.STATE_STALE:
            self.event_id = event_id
            self.held.add(push)
        if not self.has_snapshot and self.held.count > MAX_WAITING_UPDATES:
            self.book.fail(Reason.NO_DATA, "the snapshot is taking too long", "recovery_overflows")
        return True

    # Joining

    def load(self, seq: uint64_t, order_id: bytes, priority: uint64_t, terms: Terms) -> bool:
        """An order of the snapshot. False if it failed the book."""
        side, price, size = terms
        key: Text = text_of(cast(Bytes, order_id), len(order_id))
        self.about(0, 0, r.FLAG_SNAPSHOT, seq)
        return self._put(self.orders.find(key), key, priority, side, price, size if size <= INT64_MAX else -1)

    def join(self, included: uint64_t, newest_included: uint64_t, overlap_until: double) -> None:
        """Apply the updates that raced with a snapshot, whose levels had these lowest and highest numbers."""
        self.included, self.newest_included, self.overlap_until = included, newest_included, overlap_until
        self.held.rewind()
        while self.held.advance():
            self.publisher.begin(self.held.push.ts_recv)
            self._apply_update(self.held.push, r.FLAG_REPLAYED)
        self.held.clear()
        self.has_snapshot = self.state == r.STATE_SYNCING

    def is_complete(self) -> bool:
        """A snapshot may have been taken in the middle of an event, or its levels at different moments."""
        has_caught_up: bint = max(self.seq, self.included) >= self.newest_included
        return has_caught_up and not is_crossed(touch_of(self.publisher, self.instrument))

    # Events

    def on_end_of_read(self) -> int:
        if not (self.has_snapshot and self.held.count):
            return 0
        touch = touch_of(self.publisher, self.instrument)
        if self.held.count > MAX_HELD_UPDATES or not would_cross(touch, self.orders, self.held, self.outcome):
            self.publish_event()
        elif not self.is_crossing:
            self.is_crossing = True
            self.book.wait_for_rest_of_event()
        return 0

    def publish_event(self) -> int:
        if self.is_crossing:
            self.is_crossing = False
            self.book.stop_waiting_for_event()
        self.held.rewind()
        while self.held.advance():
            self._apply_update(self.held.push, 0)
        self.held.clear()
        if self.state == r.STATE_SYNCING:
            self.book.go_live_if_complete()
        self.publisher.flush()
        return 0

    def _apply_update(self, push: Push, flags: uint8_t) -> int:
        seq: uint64_t = number_of(push, p.SEQUENCE_NUMBER)
        overlapping: bint = self._is_overlapping()
        if seq:
            if seq < self.seq or seq < self.included:
                if self.seq or not overlapping:
                    self.book.fail(Reason.NEW_SOURCE, "the sequence numbers went back", "sequence_jumps")
                return 0
            self.seq = seq
            if self.included:  # the snapshot may hold all, some or none of the event with its own number
                overlapping = seq <= self.newest_included
        if not _is_whole(push):
            self.book.fail_malformed("an update's arrays differ in length")
            return 0
        if self.is_audited:
            self._touch(push)
        self.about(p.vendor_time(push), p.exchange_time(push), flags, seq)
        for index in range(count_of(push, p.EXCHANGE_ORDER_ID)):
            if not self._apply_entry(push, index, overlapping):
                break
        return 0

    def _is_overlapping(self) -> bint:
        if self.overlap_until and cast(double, self.book.ticker.now) >= self.overlap_until:
            self.overlap_until = 0.0
        return self.overlap_until != 0

    def _apply_entry(self, push: Push, index: int64_t, overlapping: bint) -> bint:
        """False if it failed the book."""
        update: uint64_t = number_at(push, p.UPDATE_TYPE, index)
        order_id: Text = p.text_at(push, p.EXCHANGE_ORDER_ID, index)
        order = self.orders.find(order_id)
        if not overlapping:
            if order != NULL and update == NEW:
                return self._fail_for(
                    order.number, Reason.DUPLICATE_ORDER, "an order was added twice", "duplicate_orders"
                )
            if order == NULL and update == DELETE:  # the book is right without that order, but it may lack others
                self.book.suspect("unknown_deletes")
            elif order == NULL and update != NEW:
                why = "an update changed an order that is not in the book"
                return self._fail_for(plain_number(order_id), Reason.UNKNOWN_ORDER, why, "unknown_orders")
            elif order != NULL and _disputes_price(push, index, order):
                self.book.suspect("price_mismatches")
        if update == DELETE:
            if order != NULL:
                self._announce_delete(order)
                self.orders.remove(order)
            return True
        has_priorities: bint = count_of(push, p.DEPTH_ORDER_PRIORITY) == count_of(push, p.EXCHANGE_ORDER_ID)
        return self._put(
            order,
            order_id,
            number_at(push, p.DEPTH_ORDER_PRIORITY, index) if has_priorities else 0,
            number_at(push, p.TRANSACTION_TYPE, index),
            self.price(p.double_at(push, p.DEPTH_PRICE, index)),
            number_at(push, p.size_field(push, p.DEPTH_SIZE), index),
        )

    def _put(
        self, order: pointer[Row], order_id: Text, priority: uint64_t, side: uint8_t, price: int64_t, size: int64_t
    ) -> bint:
        """`order` is NULL if it is not in the book."""
        global _last_alias
        if order_id.length == 0:
            self.book.fail(Reason.INVALID_ORDER, "an order has no id", "invalid_orders")
            return False
        event = declare(Event)
        self.draft(address(event), r.KIND_ADD, side, price, size)
        if order == NULL:
            order = self.orders.insert(order_id)
            order.number = plain_number(order_id)
            if order.number == 0:
                order.number = _last_alias = _last_alias + 1
        elif side != order.side or price == NO_PRICE:  # a MODIFY with no price would keep the old one
            self._announce_delete(order)
        else:
            event.kind = r.KIND_MODIFY
            if priority and order.priority:
                event.flags |= r.FLAG_KEPT_PRIORITY if priority == order.priority else r.FLAG_LOST_PRIORITY
        order.priority, order.side, order.price, order.size = priority, side, price, size
        event.order_id, event.other_id = order.number, priority
        return self.apply(address(event), 0)

    def _fail_for(self, order_number: uint64_t, reason: Reason, why: str, counter: str) -> bool:
        """The order is kept for `fh why`, if the server knows it by that number."""
        self.book.fail(reason, why, counter)
        if 0 < order_number <= cast(uint64_t, INT64_MAX):
            self.publisher.states.note_fault(self.instrument, self.subject.seq, order_number)
        return False

    def _announce_delete(self, order: pointer[Row]) -> None:
        event = declare(Event)
        self.draft(address(event), r.KIND_DELETE, r.SIDE_NONE, NO_PRICE, 0).order_id = order.number
        self.publish(address(event), 0)

    # Audits. An order that no update touched around the time of a snapshot must be the same in it and in the book.

    def begin_audit(self) -> None:
        self.is_audited = True

    def end_audit(self) -> None:
        self.is_audited = False
        self.touched.clear()

    def agrees_with(self, snapshot: dict[bytes, Terms]) -> bool:
        """It takes from `snapshot` the orders that it cannot judge."""
        self.held.rewind()
        while self.held.advance():
            self._touch(self.held.push)
        for index in range(self.touched.count):
            snapshot.pop(p.bytes_of(key_of(self.touched.rows[index])), None)
        ours = {}
        for index in range(self.orders.count):
            order = self.orders.rows[index]
            if self.touched.find(key_of(order)) == NULL:
                ours[p.bytes_of(key_of(order))] = order.side, order.price, order.size
        return ours == snapshot

    def _touch(self, push: Push) -> int:
        for index in range(count_of(push, p.EXCHANGE_ORDER_ID)):
            self.touched.find_or_insert(p.text_at(push, p.EXCHANGE_ORDER_ID, index))
        return 0


def _is_whole(push: Push) -> bint:
    """Every entry has its side, price and size, unless all are deletes."""
    count = count_of(push, p.EXCHANGE_ORDER_ID)
    if count_of(push, p.UPDATE_TYPE) != count:
        return False
    sizes = count_of(push, p.size_field(push, p.DEPTH_SIZE))
    if count_of(push, p.TRANSACTION_TYPE) == count_of(push, p.DEPTH_PRICE) == sizes == count:
        return True
    deletes: int64_t = 0
    for index in range(count):
        deletes += number_at(push, p.UPDATE_TYPE, index) == DELETE
    return deletes == count > 0


def _disputes_price(push: Push, index: int64_t, order: pointer[Row]) -> bint:
    """Whether an entry says that the order had another price. That is only our reading of these two fields."""
    count = count_of(push, p.EXCHANGE_ORDER_ID)
    if not count_of(push, p.PREV_DEPTH_PRICE) == count_of(push, p.PREV_DEPTH_PRICE_FLAG) == count:
        return False
    previous: double = p.double_at(push, p.PREV_DEPTH_PRICE, index)
    return number_at(push, p.PREV_DEPTH_PRICE_FLAG, index) != 0 and fixed_price(previous) != order.price
