"""The one writer of a feed's segment, through which every source writes its books.

A source calls `begin` for each datagram or batch, `publish` for each event in it, and then `flush`, which shows
readers one image of each book that changed. It lists books in `symbols`, says in `states` which can be trusted, and
calls `beat` while it is up to date.
"""

from cython import NULL, address, bint, cast, declare, double, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book import books as outcomes
from cython.cimports.fh.book.books import APPLIED, Books, Outcome, has_changed
from cython.cimports.fh.book.fixed_point import fixed_price, sizes_fit
from cython.cimports.fh.book.heartbeat import Heartbeat
from cython.cimports.fh.book.outbox import Outbox
from cython.cimports.fh.book.publisher import FEW_BOOKS, RESTATED_PER_BEAT
from cython.cimports.fh.book.states import BookStates
from cython.cimports.fh.book.status import changes_status, describe_status, update_status
from cython.cimports.fh.book.symbols import SymbolTable
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE
from cython.cimports.fh.native_records import Event, ImageHead, Status
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import Bytes, prefetch, store_release
from cython.cimports.ringbuf.ring import RingWriter, slot_at
from cython.cimports.ringbuf.table import Table

from fh import records
from fh.layout import Standing
from ringbuf.segment import Segment

COUNTER_INDEX = {name: index for index, name in enumerate(records.COUNTERS.names or ())}


class Publisher:
    def __init__(self, segment: Segment, *, wall_clock: bool = True) -> None:
        """Without `wall_clock`, a record is published at the moment it was received, and no beat is needed."""
        self.segment = segment
        self.images = Table(segment, "books")
        self.books = Books(segment)
        self.outbox = Outbox(segment, wall_clock)
        self.states = BookStates(segment, self.books, self.outbox)
        self.symbols = SymbolTable(segment, self.books, self.states)
        self.events, self.context = self.outbox.events, self.outbox.context
        self.statuses, self.counters = self.states.statuses, self.states.counters
        self.updates = RingWriter(segment, "updates")
        self.lags = RingWriter(segment, "lags")
        self.subject = self.context[0]
        self._take_over()
        self.heartbeat = Heartbeat(segment, for_ever=not wall_clock)

    # Events

    def begin(self, ts_recv: int64_t) -> None:
        self.context.ts_recv = ts_recv

    def draft(self, event: pointer[Event], kind: uint8_t, instrument: uint32_t) -> pointer[Event]:
        return self.outbox.draft(event, kind, instrument)

    def warm(self, events: pointer[Event], count: int64_t) -> None:
        """Start loading what publishing these will need."""
        self.books.warm(events, count)
        for index in range(count if self.counters.instruments > FEW_BOOKS else 0):
            prefetch(self.images.rows + events[index].instrument * self.images.stride)
            prefetch(self.images.rows + events[index].instrument * self.images.stride + 64)

    def publish(self, event: pointer[Event]) -> Outcome:
        """Apply an event and show it to readers. A book that it does not fit goes stale."""
        outcome = self.apply(event)
        self.announce(event)
        return outcome

    def publish_run(self, events: pointer[Event], count: int64_t, first_kind: uint8_t, last_kind: uint8_t) -> int64_t:
        """`publish`, but faster, for as long as events are of these book kinds and their books are live.

        Returns how many it took. If an event does not fit its book, that is the last.
        """
        outcome: Outcome = APPLIED
        taken: int64_t = 0
        count = min(count, cast(int64_t, self.events.slack))
        while taken < count and outcome == APPLIED:
            event = events + taken
            book = self.books.all + event.instrument
            if not (first_kind <= event.kind <= last_kind and book.state == r.STATE_LIVE):
                break
            slot = slot_at(self.events, self.events.position + taken)
            prefetch(slot)  # one event's lines at a time, so that they load while the books are worked on
            prefetch(slot + 64)
            outcome = self.books.apply(event, self.events.position + taken)
            if event.kind == r.KIND_EXECUTE:
                self.update_status(event, taken)
            # Without a branch, as whether an image changes is all but random.
            is_due: bint = (has_changed(book) != 0) & (book.queued == 0)
            self.outbox.queue[self.outbox.queued] = event.instrument
            self.outbox.queued += is_due
            book.queued |= is_due
            taken += 1
        if self.events.position + taken - self.events.committed > self.events.slack:
            self.outbox.commit_events(self.outbox.publication_time())
        self.events.extend(cast(Bytes, events), taken)
        if outcome != APPLIED:
            self._fail(events + taken - 1, outcome)
        return taken

    def publish_each(self, events: pointer[Event], count: int64_t, first_kind: uint8_t, last_kind: uint8_t) -> int64_t:
        """As `publish_run`, for events that each had a datagram to themselves, and so are each flushed.

        The last that it takes is left for the caller to flush, if it has put its book in doubt.
        """
        self.flush()
        for taken in range(count):
            event = events + taken
            book = self.books.all + event.instrument
            if not (first_kind <= event.kind <= last_kind and book.state == book.shown == r.STATE_LIVE):
                return taken
            self.context.seq, self.context.ts_recv = event.seq, event.ts_recv
            outcome = self.books.apply(event, self.events.position)
            if event.kind == r.KIND_EXECUTE:
                self.update_status(event, 0)
            if outcome != APPLIED or book.unpriced:
                self.context.ts_vendor_send = event.ts_vendor_send
                self.announce(event)
                self._queue_or_fail(event, outcome)
                return taken + 1
            now = self.outbox.publication_time()
            if has_changed(book):
                self._show_image(event.instrument, now)
                self.updates.commit()
            slot = cast(pointer[Event], self.events.append())
            slot[0] = event[0]
            slot.ts_publish = now
            self.events.commit()
            store_release(address(self.books.orders.progress.flushed), self.events.position)
        return count

    def apply(self, event: pointer[Event]) -> Outcome:
        outcome: Outcome = APPLIED
        if event.kind <= r.KIND_CLEAR:
            outcome = self.books.apply(event, self.events.position)
            self._queue_or_fail(event, outcome)
        if event.kind == r.KIND_EXECUTE or event.kind > r.KIND_CLEAR:
            self.update_status(event, 0)
        return outcome

    def update_status(self, event: pointer[Event], ahead: int64_t) -> None:
        """With an event that will be announced after `ahead` others."""
        if changes_status(event):
            status = cast(pointer[Status], self.statuses.begin(event.instrument))
            update_status(status, event)
            status.position = self.events.position + ahead + 1
            self.statuses.end(event.instrument)

    def announce(self, event: pointer[Event]) -> None:
        """Show an event to readers without applying it."""
        self.outbox.announce(event)

    def flush(self) -> None:
        if not self.outbox.is_empty():
            self._flush()

    def _flush(self) -> None:
        for index in range(1, self.outbox.queued):
            row = self.images.rows + self.outbox.queue[index] * self.images.stride
            for offset in range(0, self.images.stride, 64):
                prefetch(row + offset)
        now = self.outbox.publication_time()
        for index in range(self.outbox.queued):
            instrument: uint32_t = self.outbox.queue[index]
            book = self.books.all + instrument
            if book.unpriced or book.shown != book.state:
                self.states.show(instrument)
            book.queued = False
            self._show_image(instrument, now)
        self.outbox.queued = 0
        # Events go last: a reader who sees one then finds it in the book.
        self.updates.commit()
        self.outbox.commit_events(now)
        store_release(address(self.books.orders.progress.flushed), self.events.position)

    def _show_image(self, instrument: uint32_t, now: int64_t) -> None:
        book = self.books.all + instrument
        image = cast(pointer[ImageHead], self.images.begin(instrument))
        image.instrument = instrument
        image.state = book.shown
        image.seq = book.seq
        image.ts_event = book.ts_event
        image.ts_recv = self.context.ts_recv
        image.ts_publish = now
        self.books.draw(book, image)
        self.images.end(instrument)
        memcpy(self.updates.append(), image, self.images.record_bytes)

    def _queue_or_fail(self, event: pointer[Event], outcome: Outcome) -> None:
        book = self.books.all + event.instrument
        if outcome != APPLIED:
            self._fail(event, outcome)
        elif has_changed(book) and (book.state != r.STATE_SYNCING or self.books.cleared_at == NULL):
            self.outbox.queue_image(book, event.instrument)  # a late reader has a quote only from the image

    def _fail(self, event: pointer[Event], outcome: Outcome) -> None:
        instrument: uint32_t = event.instrument
        if outcome == outcomes.ORDERS_FULL:
            self.counters.orders_full += 1
        elif outcome == outcomes.LEVELS_FULL:
            self.counters.levels_full += 1
        elif outcome == outcomes.INVALID_ORDER:
            self.counters.invalid_orders += 1
        elif self.books.all[instrument].state != r.STATE_STALE:  # a stale book is expected to have these
            self.counters.unknown_orders += outcome == outcomes.UNKNOWN_ORDER
            self.counters.duplicate_orders += outcome == outcomes.DUPLICATE_ORDER
            self.counters.overfills += outcome == outcomes.OVERFILL
        if self.books.all[instrument].state != r.STATE_STALE:
            self.states.set_stale(instrument, outcome)
            is_new_id: bint = event.kind == r.KIND_REPLACE and outcome == outcomes.DUPLICATE_ORDER
            self.states.note_fault(instrument, event.seq, event.other_id if is_new_id else event.order_id)

    def status(self, instrument: uint32_t) -> pointer[Status]:
        return cast(pointer[Status], self.statuses.peek(instrument))

    def clear(self, instrument: uint32_t, seq: uint64_t) -> None:
        event = declare(Event)
        self.draft(address(event), r.KIND_CLEAR, instrument).seq = seq
        self.publish(address(event))

    def restate(self, instrument: uint32_t, statistic: uint8_t) -> None:
        """Publish one of the statistics that have no value: NEW_DAY, RESET, PARTIAL or IMBALANCE_LOST."""
        event = declare(Event)
        self.draft(address(event), r.KIND_STATISTIC, instrument).code = statistic
        self.publish(address(event))

    def announce_status(self, instrument: uint32_t) -> None:
        """Restate a status row as events, after changes to it that readers were not shown."""
        event = declare(Event)
        index: int64_t = 0
        while describe_status(self.status(instrument), index, self.draft(address(event), r.KIND_STATISTIC, instrument)):
            event.flags = r.FLAG_SNAPSHOT
            self.announce(address(event))
            index += 1

    def unlist(self, instrument: uint32_t, reason: uint8_t) -> None:
        """The feed no longer carries it: its book is empty and stale until it is registered again."""
        self.states.set_stale(instrument, reason)
        self.clear(instrument, self.context.seq)
        self.symbols.announce_unlisted(instrument)

    # The same, for a source in plain Python, which cannot hold an Event

    def about(
        self,
        instrument: uint32_t,
        ts_vendor_recv: int64_t = 0,
        ts_event: int64_t = 0,
        flags: uint8_t = 0,
        seq: uint64_t = 0,
    ) -> None:
        """Set what the events that `write` makes next have in common."""
        subject = self.draft(address(self.subject), 0, instrument)
        subject.ts_vendor_recv = ts_vendor_recv
        subject.ts_event = ts_event
        subject.flags = flags
        subject.seq = seq

    def price(self, value: double) -> int:
        """In fixed point. One that does not fit, or is not a number, is counted and becomes NO_PRICE."""
        price: int64_t = fixed_price(value)
        self.counters.out_of_range += price == NO_PRICE
        return price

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
        mpid: bytes = b"",
    ) -> bool:
        """`publish` an event. False if it did not fit its book or its record."""
        event = declare(Event, self.subject)
        try:
            event.size = size
            event.other_size = other_size
        except OverflowError:
            event.size = -1
        if not sizes_fit(address(event), orders):
            self.counters.out_of_range += 1
            if kind <= r.KIND_CLEAR:
                self.states.set_stale(event.instrument, r.REASON_MALFORMED)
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
        memcpy(event.mpid, cast(Bytes, mpid), min(len(mpid), 4))
        return self.publish(address(event)) == APPLIED

    # The feed as a whole

    def beat(self) -> None:
        """Call between batches, every BEAT_NS or so."""
        restated: uint64_t = 0 if self.heartbeat.beat() else self.counters.instruments
        while restated < self.counters.instruments:  # cursors may have reported every book stale in our absence
            end: uint64_t = min(restated + RESTATED_PER_BEAT, self.counters.instruments)
            for instrument in range(restated, end):
                if self.books.all[instrument].shown != r.STATE_STALE:
                    self.states.restate(instrument)
            self.flush()
            restated = 0 if self.heartbeat.beat() else end

    def notify(self, text: str) -> None:
        """Replace what `fh status` shows as this feed's problems, a line each."""
        Table(self.segment, "notice").write(0, (text.encode()[: records.NOTICE.itemsize],))

    def count(self, counter: str, more: int = 1) -> None:
        cast(pointer[uint64_t], self.counters)[COUNTER_INDEX[counter]] += more

    def set_all_stale(self, reason: int, *, keep_reasons: bool = False) -> None:
        """With `keep_reasons`, the books that are not live keep theirs. Unlisted ones always do."""
        for instrument in range(self.counters.instruments):
            book = self.books.all + instrument
            if book.listed or book.shown != r.STATE_STALE:
                self.states.set_stale(instrument, (keep_reasons and book.reason) or reason)
        self.flush()

    def renew(self) -> None:
        """Drop every instrument, and carry on in a new segment, whose numbers start again from 0.

        Readers remember each number's symbol, so no number is ever reused within a segment.
        """
        for instrument in range(self.counters.instruments):
            if self.books.all[instrument].listed:
                self.unlist(instrument, r.REASON_UNLISTED)
        self.flush()
        kept = {name: self.segment.region(name).copy() for name in ("counters", "channels", "lines", "notice")}
        kept["counters"]["instruments"] = 0
        count: uint64_t = self.counters.instruments
        self.segment.renew(kept)
        for ring, name in ((self.events, "events"), (self.updates, "updates"), (self.lags, "lags")):
            ring.__init__(self.segment, name)
        self.symbols.memory.fill(0)
        self.books.orders.reset()
        for instrument in range(count):
            self.books.reset(instrument)

    @property
    def stop_reason(self) -> int:
        """The supervisor's, if it has given one."""
        reason = Standing.read(self.segment).reason
        return reason if reason in (r.REASON_CLOSED, r.REASON_REMOVED, r.REASON_REQUESTED) else r.REASON_WRITER_STOPPED

    def close(self) -> None:
        self.set_all_stale(self.stop_reason)
        self.heartbeat.stop()
        self.segment.close()

    def _take_over(self) -> None:
        """Keep an earlier writer's instrument numbers, and nothing that it said about them."""
        event = declare(Event)
        self.draft(address(event), r.KIND_SYSTEM, NO_INSTRUMENT).code = r.SYSTEM_EVENT_WRITER_STARTED
        self.announce(address(event))
        self.counters.channels = self.counters.delay_ms = self.books.orders.progress.applied = 0
        for number in range(self.counters.instruments):
            self.states.start(number)
            self.symbols.announce_unlisted(number)
            self.restate(number, r.STATISTIC_RESET)
            self.clear(number, 0)
            self.states.restate(number)
        self.notify("")
        self.flush()
