"""The book that comes order by order: a snapshot, joined to the updates that raced with it.

Updates state an order's whole price and size, so replaying one that the snapshot already holds ends in the right
book. That is what allows a join with no sequence numbers. Numbers are not contiguous and cannot show a loss, so
a live book is also compared with a fresh snapshot from time to time.

One matching event may span several updates, and nothing marks its last. So an event is held until the next begins or
the read ends, and for longer if it would leave the book crossed.
"""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

from fh.enums import Flag, Kind, Reason, State
from fh.records import NO_PRICE
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import Message, exchange_time, pb, sizes_of, vendor_time
from fh.rithmic.ticker.book import Book
from fh.rithmic.ticker.crossing import are_crossed, outcome_of
from fh.rithmic.ticker.statistics import FIRST_ALIAS, plain_number
from fh.rithmic.ticker.subscriber import Subscriber

OVERLAP_SECONDS = 1.0  # how far the updates may lag behind a snapshot
CROSSED_SECONDS = 0.25  # how long the rest of an event may take. Before the open, a book really is crossed.
MAX_WAITING_UPDATES = 200_000
MAX_HELD_UPDATES = 10_000
NEW, DELETE = pb.DepthByOrder.NEW, pb.DepthByOrder.DELETE
ADD, MODIFY, REMOVE = Kind.ADD, Kind.MODIFY, Kind.DELETE

Terms = tuple[int, int, int]  # side, price, size. The wire numbers sides as we do.

_aliases = itertools.count(FIRST_ALIAS)


@dataclass
class _Audit:
    """An order that no update touched around the time of a snapshot must be the same in it and in the book."""

    snapshot: dict[str, Terms] = field(default_factory=dict)
    touched: set[str] = field(default_factory=set)


class OrderBook(Book):
    PUSH = pb.DepthByOrder

    def __init__(self, ticker: Subscriber, name: str) -> None:
        super().__init__(ticker, name)
        self._following = False
        self._tag = ""
        self._last_seen = 0
        self._missed = 0  # the last update that went by before we began to keep them
        self.reset()

    def reset(self) -> None:
        self.ticker.requests.forget(self._tag)
        self.deadlines.cancel(self.audit)
        for call in (self._publish_event, self._finish_joining, self._judge):
            self.ticker.lulls.cancel(call)
        self._orders: dict[str, tuple[int, int, Terms]] = {}  # our number for it, its priority, its terms
        self._waiting: list[tuple[int, Message]] = []
        self._event: list[Message] = []
        self._event_id = 0
        self._snapshot_numbers: set[int] = set()
        self._included = self._newest_included = self._seq = 0
        self._has_snapshot = self._is_held = False
        self._overlap_until = 0.0
        self._audit: _Audit | None = None

    def start(self) -> None:
        super().start()
        self._missed = self._last_seen
        if self._following:
            self._on_following(None)
        else:
            self._tag = self.ticker.request(self._updates(pb.SUBSCRIBE), self._on_following)

    def stop(self) -> None:
        super().stop()
        self._unfollow()

    def number_of(self, order_id: str) -> int:
        held = self._orders.get(order_id)
        return held[0] if held else plain_number(order_id)

    def on_update(self, message: Message) -> None:
        self._last_seen = seq = message.sequence_number
        self.ticker.last_update = message
        if self._has_snapshot:
            event_id = seq or exchange_time(message)
            if event_id != self._event_id and self._event:
                self._publish_event()
                if not self._has_snapshot:
                    return
            self.ticker.at_end_of_read[self.name] = self._on_end_of_read
            self._event_id = event_id
            self._event.append(message)
        elif self.state is State.SYNCING:
            self._waiting.append((self.ticker.ts_recv, message))
            if len(self._waiting) > MAX_WAITING_UPDATES:
                self.fail(Reason.NO_DATA, "the snapshot is taking too long", "recovery_overflows")

    def _updates(self, request: int) -> Message:
        return pb.RequestDepthByOrderUpdates(**self.contract, request=request)

    def _unfollow(self) -> None:
        self._following = False
        self.ticker.requests.forget(self._tag)
        self.ticker.cancel(self.name, self._updates(pb.UNSUBSCRIBE))

    # Joining

    def _on_following(self, refusal: Refusal | None) -> None:
        """Only a snapshot that is asked for after this is sure to leave no gap before the updates."""
        self._following = True
        if refusal is not None:
            self._unfollow()
            self.refuse(f"depth by order was refused: {refusal}")
            return
        request = pb.RequestDepthByOrderSnapshot(**self.contract)
        self._tag = self.ticker.request(request, self._on_snapshot_end, self._on_snapshot_level, urgent=True)

    def _on_snapshot_level(self, level: Message) -> None:
        if level.sequence_number:
            self._snapshot_numbers.add(level.sequence_number)
        self.publisher.about(self.instrument, 0, 0, Flag.SNAPSHOT, level.sequence_number)
        for order_id, priority, terms in self._orders_in(level):
            if not self._put(order_id, priority, terms):
                return

    def _orders_in(self, level: Message) -> Iterator[tuple[str, int, Terms]]:
        ids, sizes = level.exchange_order_id[:], sizes_of(level, "depth_size")
        if len(ids) != len(sizes) or (ids and not (level.HasField("depth_side") and level.HasField("depth_price"))):
            self.fail_malformed("a level of a snapshot is incomplete")
            return
        side, price = level.depth_side, self.publisher.price(level.depth_price)
        for order_id, size, priority in zip(ids, sizes, _priorities(level, len(ids)), strict=True):
            yield order_id, priority, (side, price, size)

    def _on_snapshot_end(self, refusal: Refusal | None) -> None:
        if refusal is None and self._orders:
            self._join()
        elif refusal is None:  # "no data" is also the answer for a contract that does not exist
            self._tag = self.ticker.request(pb.RequestReferenceData(**self.contract), self._on_known, urgent=True)
        elif refusal.code:
            self.refuse(f"the snapshot failed: {refusal}")
        else:
            self.fail(Reason.NO_DATA, f"the snapshot failed: {refusal}", "snapshots_refused")
            self.ticker.note_refusal(refusal)

    def _on_known(self, refusal: Refusal | None) -> None:
        if refusal is None:
            self._join()
        else:
            self.refuse(f"the server has no orders for it, and may not know it: {refusal}")

    def _join(self) -> None:
        # Levels with different numbers were read at different moments, and overlap the updates between.
        self._included = min(self._snapshot_numbers, default=0)
        self._newest_included = max(self._snapshot_numbers, default=0)
        if 0 < self._included < self._missed:
            self.fail(Reason.GAP, "the snapshot is older than the updates", "snapshots_too_old")
            return
        self._overlap_until = self.ticker.now + OVERLAP_SECONDS
        waiting, self._waiting = self._waiting, []
        for ts_recv, message in waiting:
            if self.state is State.SYNCING:
                self.publisher.begin(ts_recv)
                self._apply(message, Flag.REPLAYED)
        self.publisher.begin(self.ticker.ts_recv)
        if self.state is State.SYNCING:
            self._has_snapshot = True
            self.ticker.after_lull(self._finish_joining, OVERLAP_SECONDS)
            self._go_live_if_complete()

    def _go_live_if_complete(self) -> None:
        """A snapshot may have been taken in the middle of an event, or its levels at different moments."""
        if max(self._seq, self._included) >= self._newest_included and not self.publisher.books.is_crossed(
            self.instrument
        ):
            self._finish_joining()

    def _finish_joining(self) -> None:
        self.ticker.lulls.cancel(self._finish_joining)
        self._plan_audit()
        self.go_live()

    # Events

    def _on_end_of_read(self) -> None:
        if not self._event:
            return
        if len(self._event) > MAX_HELD_UPDATES or not self._event_would_cross():
            self._publish_event()
        elif not self._is_held:
            self._is_held = True
            self.ticker.after_lull(self._publish_event, CROSSED_SECONDS)

    def _event_would_cross(self) -> bool:
        """Not if the book is crossed already."""
        sides: list[int] = []
        prices: list[float] = []
        for message in self._event:
            sides += message.transaction_type[:]
            prices += message.depth_price[:]
        if not self.publisher.books.is_crossed(self.instrument, sides, prices) or self.publisher.books.is_crossed(
            self.instrument
        ):
            return False
        outcome = outcome_of(self._event, self.publisher.price)  # it may have removed the orders that it crosses
        kept = (terms[:2] for order_id, (_, _, terms) in self._orders.items() if terms[2] and order_id not in outcome)
        return are_crossed(itertools.chain(filter(None, outcome.values()), kept))

    def _publish_event(self) -> None:
        if self._is_held:
            self._is_held = False
            self.ticker.lulls.cancel(self._publish_event)
        event, self._event = self._event, []
        for message in event:
            if self._has_snapshot:
                self._apply(message, 0)
        if self.state is State.SYNCING:
            self._go_live_if_complete()
        self.publisher.flush()

    def _apply(self, message: Message, flags: int) -> None:
        seq = message.sequence_number
        overlapping = self.ticker.now < self._overlap_until
        if seq:
            if seq < self._seq or seq < self._included:
                if self._seq or not overlapping:
                    self.fail(Reason.NEW_SOURCE, "the sequence numbers went back", "sequence_jumps")
                return
            self._seq = seq
            if self._included:  # the snapshot may hold all, some or none of the event with its own number
                overlapping = seq <= self._newest_included
        ids, updates = message.exchange_order_id[:], message.update_type[:]
        sides, prices = message.transaction_type[:], message.depth_price[:]
        sizes = message.depth_size_64[:] or message.depth_size[:]
        count = len(ids)
        if len(updates) != count or not (len(sides) == len(prices) == len(sizes) == count or {*updates} == {DELETE}):
            self.fail_malformed("an update's arrays differ in length")
            return
        if self._audit:
            self._audit.touched.update(ids)
        publisher, priorities = self.publisher, _priorities(message, count)
        publisher.about(self.instrument, vendor_time(message), exchange_time(message), flags, seq)
        for n, order_id in enumerate(ids):
            update, known = updates[n], order_id in self._orders
            if known == (update == NEW) and not overlapping:
                if known:
                    self.fail(Reason.DUPLICATE_ORDER, "an order was added twice", "duplicate_orders")
                    return
                if update != DELETE:
                    self.fail(
                        Reason.UNKNOWN_ORDER, "an update changed an order that is not in the book", "unknown_orders"
                    )
                    return
                # The book is right without that order, but it may lack others.
                self.publisher.count("unknown_deletes")
                self.ticker.suspect.add(self.name, self.ticker.now)
            if update != DELETE:
                if not self._put(order_id, priorities[n], (sides[n], publisher.price(prices[n]), sizes[n])):
                    return
            elif known:
                publisher.write(REMOVE, order_id=self._orders.pop(order_id)[0])

    def _put(self, order_id: str, priority: int, terms: Terms) -> bool:
        side, price, size = terms
        kind, flags = ADD, 0
        if not order_id:
            self.fail(Reason.INVALID_ORDER, "an order has no id", "invalid_orders")
            return False
        if (held := self._orders.get(order_id)) is None:
            number = plain_number(order_id) or next(_aliases)
        else:
            number, old_priority, (old_side, _, _) = held
            if side != old_side or price == NO_PRICE:  # a MODIFY with no price would keep the old one
                self.publisher.write(REMOVE, order_id=number)
            else:
                kind = MODIFY
                if priority and old_priority:
                    flags = Flag.KEPT_PRIORITY if priority == old_priority else Flag.LOST_PRIORITY
        self._orders[order_id] = number, priority, terms
        if self.publisher.write(kind, side, price, size, number, priority, flags):
            return True
        self.fail_to_fit()
        return False

    # Audits

    def audit(self) -> None:
        if self._audit or self.state is not State.LIVE:
            self.ticker.suspect.add(self.name, self.ticker.now)
            return
        self.deadlines.cancel(self.audit)
        self._audit = _Audit()
        request = pb.RequestDepthByOrderSnapshot(**self.contract)
        self._tag = self.ticker.request(request, self._on_audit_end, self._on_audit_level)

    def _plan_audit(self) -> None:
        self._audit = None
        self.deadlines.set(self.audit, self.ticker.now + self.ticker.settings.audit_interval * random.uniform(0.5, 1))

    def _on_audit_level(self, level: Message) -> None:
        if audit := self._audit:
            audit.snapshot.update((order_id, terms) for order_id, _, terms in self._orders_in(level))

    def _on_audit_end(self, refusal: Refusal | None) -> None:
        if refusal is not None:
            self.publisher.count("snapshots_refused")
            self._plan_audit()
        elif self._audit:
            self.ticker.after_lull(self._judge, OVERLAP_SECONDS)

    def _judge(self) -> None:
        audit = self._audit
        assert audit is not None
        for message in self._event:
            audit.touched.update(message.exchange_order_id)
        ours = {order_id: terms for order_id, (_, _, terms) in self._orders.items()}
        for order_id in audit.touched:
            ours.pop(order_id, None)
            audit.snapshot.pop(order_id, None)
        self.publisher.count("audits")
        if ours == audit.snapshot:
            self._plan_audit()
        else:
            self.fail(Reason.AUDIT_FAILED, "it differs from a fresh snapshot", "audits_failed")


def _priorities(message: Message, count: int) -> list[int]:
    priorities: list[int] = message.depth_order_priority[:]
    return priorities if len(priorities) == count else [0] * count
