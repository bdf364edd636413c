"""The one writer of a feed's segment.

A source calls `begin` for each datagram or batch, `publish` for each event in it, and then `flush`, which
shows readers one image of each book that changed. `beat` tells readers that the source is alive and up to date.
"""

import numpy as np
from cython import address, bint, cast, declare, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book import books as outcomes
from cython.cimports.fh.book.books import APPLIED, Books, Outcome, has_changed, hides_a_price
from cython.cimports.fh.book.hashmap import digest, mix
from cython.cimports.fh.book.publisher import REASON_BITS, RESTATED_PER_BEAT, SYMBOL_BYTES
from cython.cimports.fh.book.status import changes_status, describe_status, reset_status, update_status
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE, STALL_NS
from cython.cimports.fh.native_records import Counters, Event, ImageHead, Instrument, Status
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcmp, memcpy, memset
from cython.cimports.posix.time import CLOCK_MONOTONIC, CLOCK_REALTIME
from cython.cimports.ringbuf.native import Bytes, address_of, clock_ns, prefetch, store_release
from cython.cimports.ringbuf.ring import RingWriter, slot_at
from cython.cimports.ringbuf.table import Table

from fh import records
from fh.book.memory import allocate
from fh.config.settings import FeedSettings
from ringbuf.segment import Segment

COUNTER_INDEX = {name: index for index, name in enumerate(records.COUNTERS.names or ())}


class Publisher:
    def __init__(self, segment: Segment, *, max_orders: int, max_levels: int, wall_clock: bool = True) -> None:
        """Without `wall_clock`, a record is published at the moment it was received, and no beat is needed."""
        self.segment = segment
        self.events = RingWriter(segment, "events")
        self.updates = RingWriter(segment, "updates")
        self.lags = RingWriter(segment, "lags")
        self.instruments = Table(segment, "instruments")
        self.images = Table(segment, "books")
        self.statuses = Table(segment, "status")
        self.counters = cast(pointer[Counters], address_of(segment.region("counters")))
        self.heartbeat = cast(pointer[uint64_t], address_of(segment.header["heartbeat"]))
        self.reasons = cast(pointer[uint64_t], address_of(segment.region("reasons")))
        self.reason_counts = cast(pointer[uint64_t], address_of(segment.region("reason_counts")))
        self.suspension = r.REASON_NONE
        self.books = Books(self.images.count, segment.layout.facts["depth"], max_orders, max_levels)
        self.memory = allocate(sizeof(Event) + (3 * self.images.count + 1) * sizeof(uint32_t))
        self.context = cast(pointer[Event], address_of(self.memory))  # what each new event starts from
        self.context.price = self.context.other_price = NO_PRICE
        self.symbols = cast(pointer[uint32_t], self.context + 1)
        self.queue = self.symbols + 2 * self.images.count
        self.queued = 0
        self.wall_clock = wall_clock
        self._take_over()
        if not wall_clock:
            self.heartbeat[0] = INT64_MAX

    def _take_over(self) -> None:
        """Keep an earlier writer's instrument numbers, and nothing that it said about them."""
        event = declare(Event)
        self.draft(address(event), r.KIND_SYSTEM, NO_INSTRUMENT).code = r.SYSTEM_EVENT_WRITER_STARTED
        self.announce(address(event))
        self.counters.books_live = self.counters.books_syncing = self.counters.books_stale = 0
        self.counters.channels = self.counters.delay_ms = 0
        self.segment.region("reason_counts").fill(0)
        since: uint64_t = self._now() & ~REASON_BITS
        for number in range(self.counters.instruments):
            symbol: bytes = self.symbol(number)
            self._symbol_slot(symbol, len(symbol))[0] = number + 1
            self.reasons[number] = since | r.REASON_STARTING
            self.books.all[number].reason = r.REASON_STARTING
            self.announce_unlisted(number)
            self.status(number).state = r.STATE_STALE
            self.restate(number, r.STATISTIC_RESET)
            self.announce(self.draft(address(event), r.KIND_CLEAR, number))
            self._publish_state(number)
        self.notify("")
        self.flush()

    # Events and images

    def begin(self, ts_recv: int64_t) -> None:
        self.context.ts_recv = ts_recv

    def draft(self, event: pointer[Event], kind: uint8_t, instrument: uint32_t) -> pointer[Event]:
        event[0] = self.context[0]
        event.kind = kind
        event.instrument = instrument
        return event

    def warm(self, events: pointer[Event], count: int64_t) -> None:
        """Start loading what publishing these will need."""
        self.books.warm(events, count)
        for index in range(0 if self.books.max_orders else count):  # a quote nearly always changes its image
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
            outcome = self.books.apply(event)
            if event.kind == r.KIND_EXECUTE:
                self.update_status(event, taken)
            # Without a branch, as whether an image changes is all but random.
            is_due: bint = (has_changed(book) != 0) & (book.queued == 0)
            self.queue[self.queued] = event.instrument
            self.queued += is_due
            book.queued |= is_due
            taken += 1
        if self.events.position + taken - self.events.committed > self.events.slack:
            self._commit_events(self._now())
        self.events.extend(cast(Bytes, events), taken)
        if outcome != APPLIED:
            self._fail(events[taken - 1].instrument, outcome)
        return taken

    def apply(self, event: pointer[Event]) -> Outcome:
        outcome: Outcome = APPLIED
        if event.kind <= r.KIND_CLEAR:
            outcome = self.books.apply(event)
            book = self.books.all + event.instrument
            if outcome != APPLIED:
                self._fail(event.instrument, outcome)
            elif has_changed(book) and book.state != r.STATE_SYNCING:
                self._queue(event.instrument)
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
        if self.events.position - self.events.committed == self.events.slack:
            self._commit_events(self._now())
        cast(pointer[Event], self.events.append())[0] = event[0]

    def flush(self) -> None:
        if self.queued == 0 and self.events.position == self.events.committed:
            return
        for index in range(1, self.queued):
            row = self.images.rows + self.queue[index] * self.images.stride
            for offset in range(0, self.images.stride, 64):
                prefetch(row + offset)
        now = self._now()
        for index in range(self.queued):
            instrument: uint32_t = self.queue[index]
            book = self.books.all + instrument
            if book.unpriced or book.shown != book.state:
                self._show(instrument)
            book.queued = False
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
        self.queued = 0
        # Events go last: a reader who sees one then finds it in the book.
        self.updates.commit()
        self._commit_events(now)

    def _queue(self, instrument: uint32_t) -> None:
        if not self.books.all[instrument].queued:
            self.books.all[instrument].queued = True
            self.queue[self.queued] = instrument
            self.queued += 1

    def _now(self) -> int64_t:
        return clock_ns(CLOCK_REALTIME) if self.wall_clock else self.context.ts_recv

    def _commit_events(self, now: int64_t) -> None:
        slots = cast(pointer[Event], self.events.slots)
        for position in range(self.events.committed, self.events.position):
            slots[position & self.events.mask].ts_publish = now
        self.events.commit()

    def _fail(self, instrument: uint32_t, outcome: Outcome) -> None:
        if outcome == outcomes.ORDERS_FULL:
            self.counters.orders_full += 1
        elif outcome == outcomes.LEVELS_FULL:
            self.counters.levels_full += 1
        elif outcome == outcomes.INVALID_ORDER:
            self.counters.invalid_orders += 1
        elif self.books.all[instrument].state != r.STATE_STALE:  # in a stale book these are no news
            self.counters.unknown_orders += outcome == outcomes.UNKNOWN_ORDER
            self.counters.duplicate_orders += outcome == outcomes.DUPLICATE_ORDER
            self.counters.overfills += outcome == outcomes.OVERFILL
        if self.books.all[instrument].state != r.STATE_STALE:
            self.set_stale(instrument, outcome)

    # Instruments

    def find(self, symbol: Bytes, length: int64_t) -> uint32_t:
        """NO_INSTRUMENT if the segment has never held the symbol."""
        return self._symbol_slot(symbol, length)[0] - 1 if length <= SYMBOL_BYTES else NO_INSTRUMENT

    def is_listed(self, symbol: Bytes, length: int64_t) -> bint:
        number = self.find(symbol, length)
        return number != NO_INSTRUMENT and self.books.all[number].listed

    def register(self, symbol: Bytes, length: int64_t, channel: uint8_t, size_decimals: uint8_t) -> uint32_t:
        """List a symbol, under its old number if it has one. NO_INSTRUMENT if there is no room."""
        if length > SYMBOL_BYTES:
            self.counters.out_of_range += 1
            return NO_INSTRUMENT
        slot = self._symbol_slot(symbol, length)
        is_new: bint = slot[0] == 0
        if is_new and self.counters.instruments == self.instruments.count:
            self.counters.instruments_full += 1
            return NO_INSTRUMENT
        number: uint32_t = self.counters.instruments if is_new else slot[0] - 1
        row = cast(pointer[Instrument], self.instruments.begin(number))
        if is_new:
            row.instrument = number
            memset(row.symbol, 0, SYMBOL_BYTES)
            memcpy(row.symbol, symbol, length)
        row.channel = channel
        row.size_decimals = size_decimals
        self.store_listed(number, True)
        if is_new:
            slot[0] = number + 1
            status = cast(pointer[Status], self.statuses.begin(number))
            status.instrument = number
            reset_status(status)
            self.statuses.end(number)
            image = cast(pointer[ImageHead], self.images.begin(number))
            image.instrument = number
            self.books.draw(self.books.all + number, image)
            self.images.end(number)
        if is_new or self.books.all[number].reason == r.REASON_UNLISTED:
            self.books.all[number].reason = r.REASON_STARTING
            self.store_state(number, r.STATE_STALE, r.REASON_STARTING)
        if is_new:
            store_release(address(self.counters.instruments), number + 1)
        return number

    def unlist(self, instrument: uint32_t, reason: uint8_t) -> None:
        """The feed no longer carries it: its book is empty and stale until it is registered again."""
        self.set_stale(instrument, reason)
        self.clear(instrument, self.context.seq)
        self.announce_unlisted(instrument)

    def announce_unlisted(self, instrument: uint32_t) -> None:
        """From now on it has no say in the feed's state."""
        event = declare(Event)
        self.store_listed(instrument, False)
        self.announce(self.draft(address(event), r.KIND_UNLISTED, instrument))

    def instrument(self, instrument: uint32_t) -> pointer[Instrument]:
        return cast(pointer[Instrument], self.instruments.peek(instrument))

    def status(self, instrument: uint32_t) -> pointer[Status]:
        return cast(pointer[Status], self.statuses.peek(instrument))

    def _symbol_slot(self, symbol: Bytes, length: int64_t) -> pointer[uint32_t]:
        """In a table of instrument numbers plus one: the symbol's, or the empty slot where it would go."""
        size: uint64_t = 2 * self.instruments.count
        slot: uint64_t = mix(digest(symbol, length)) % size
        while self.symbols[slot]:
            held = cast(Bytes, self.instrument(self.symbols[slot] - 1).symbol)
            if memcmp(held, symbol, length) == 0 and (length == SYMBOL_BYTES or held[length] == 0):
                break
            slot = (slot + 1) % size
        return self.symbols + slot

    def store_listed(self, instrument: uint32_t, listed: bint) -> None:
        self._tally(instrument, -1)
        self.books.all[instrument].listed = listed
        self._tally(instrument, 1)
        cast(pointer[Instrument], self.instruments.begin(instrument)).listed = listed
        self.instruments.end(instrument)

    # States

    def set_live(self, instrument: uint32_t) -> None:
        self.set_state(instrument, r.STATE_LIVE, r.REASON_NONE)

    def set_stale(self, instrument: uint32_t, reason: uint8_t) -> None:
        self.set_state(instrument, r.STATE_STALE, reason)

    def set_syncing(self, instrument: uint32_t, reason: uint8_t) -> None:
        """A book that is not live keeps the reason that it has."""
        self.set_state(instrument, r.STATE_SYNCING, self.books.all[instrument].reason or reason)

    def set_state(self, instrument: uint32_t, state: uint8_t, reason: uint8_t) -> None:
        book = self.books.all + instrument
        book.state = state
        book.reason = r.REASON_NONE if state == r.STATE_LIVE else reason or r.REASON_UNKNOWN
        self._show(instrument)

    def set_unfit_levels(self, instrument: uint32_t, anywhere: bint, far_ask: bint) -> None:
        """Say whether the venue has levels whose prices do not fit. A clear takes it back.

        Orders and quotes need no such call, since the book can keep track of those without a price.
        """
        self.books.all[instrument].unpriced = anywhere | far_ask * outcomes.FAR_ASK
        self._show(instrument)

    def suspend(self, reason: uint8_t) -> None:
        """Show every live book as stale, though it is still kept up, until this is called with no reason."""
        if reason != self.suspension:
            self.suspension = reason
            for instrument in range(self.counters.instruments):
                self._show(instrument)
            self.flush()

    def _show(self, instrument: uint32_t) -> None:
        """Readers see the source's state, unless the publisher has a reason of its own against a live book."""
        book = self.books.all + instrument
        state, reason = book.state, book.reason
        if state == r.STATE_LIVE:
            reason = self.suspension or hides_a_price(book, self.books.depth) * r.REASON_PRICE_OUT_OF_RANGE
            state = r.STATE_STALE if reason else r.STATE_LIVE
        if state != book.shown:
            self._queue(instrument)
        if self.store_state(instrument, state, reason):
            self._announce_state(instrument)

    def store_state(self, instrument: uint32_t, state: uint8_t, reason: uint8_t) -> bint:
        """In the counts, the reasons and the status row only. Returns whether it is a change."""
        book = self.books.all + instrument
        word: uint64_t = self.reasons[instrument]
        if book.shown == state and (state == r.STATE_LIVE or word & REASON_BITS == reason):
            return False
        self._tally(instrument, -1)
        if state != r.STATE_LIVE:
            since: uint64_t = self._now() if book.shown == r.STATE_LIVE or word <= REASON_BITS else word
            store_release(self.reasons + instrument, since & ~REASON_BITS | reason)
        book.shown = state
        self._tally(instrument, 1)
        cast(pointer[Status], self.statuses.begin(instrument)).state = state
        self.statuses.end(instrument)
        return True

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

    def _tally(self, instrument: uint32_t, change: int64_t) -> None:
        book = self.books.all + instrument
        reason: uint8_t = self.reasons[instrument] & REASON_BITS
        if book.listed:
            address(self.counters.books_stale)[book.shown] += change  # the three are in State's order
        if book.shown != r.STATE_LIVE and reason and (book.listed or reason == r.REASON_REFUSED):
            self.reason_counts[reason] += change

    def _announce_state(self, instrument: uint32_t) -> None:
        event = declare(Event)
        self.draft(address(event), r.KIND_STATE, instrument).code = self.books.all[instrument].shown
        event.properties = r.REASON_NONE if event.code == r.STATE_LIVE else self.reasons[instrument] & REASON_BITS
        self.announce(address(event))

    def _publish_state(self, instrument: uint32_t) -> None:
        self._announce_state(instrument)
        self._queue(instrument)

    def beat(self) -> None:
        """Call between batches, every BEAT_NS or so."""
        restated: uint64_t = 0 if self._beat_is_late() else self.counters.instruments
        while restated < self.counters.instruments:  # cursors may have reported every book stale in our absence
            end: uint64_t = min(restated + RESTATED_PER_BEAT, self.counters.instruments)
            for instrument in range(restated, end):
                if self.books.all[instrument].shown != r.STATE_STALE:
                    self._publish_state(instrument)
            self.flush()
            restated = 0 if self._beat_is_late() else end

    def show_progress(self) -> None:
        """Call in place of `beat` while behind, so that the writer is not taken for frozen."""
        store_release(self.heartbeat + 1, clock_ns(CLOCK_MONOTONIC))

    def _beat_is_late(self) -> bint:
        """Beat. The clock is read again afterwards, as we may be stopped at any point."""
        last: int64_t = self.heartbeat[0]
        store_release(self.heartbeat, clock_ns(CLOCK_MONOTONIC))
        return last != 0 and clock_ns(CLOCK_MONOTONIC) - last > STALL_NS

    # For sources written in plain Python

    def add(self, symbol: bytes, size_decimals: int = 0) -> int:
        """`register` a symbol and announce it."""
        event = declare(Event)
        number = self.register(symbol, len(symbol), 0, size_decimals)
        if number != NO_INSTRUMENT:
            self.announce(self.draft(address(event), r.KIND_INSTRUMENT, number))
        return number

    def symbol(self, instrument: int) -> bytes:
        return self.instrument(instrument).symbol[:SYMBOL_BYTES].rstrip(b"\0")

    def write(self, events: np.ndarray) -> bool:
        """`publish` an array of events. False if any did not fit its book."""
        events = np.array(events, records.EVENT, ndmin=1)
        if (events["instrument"][events["kind"] < r.KIND_INSTRUMENT] >= self.counters.instruments).any():
            raise ValueError("an event names an instrument that was never registered")
        first = cast(pointer[Event], address_of(events))
        fitted = True
        for index in range(len(events)):
            fitted &= self.publish(first + index) == APPLIED
        return fitted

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
                self.set_stale(instrument, (keep_reasons and book.reason) or reason)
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
        memset(self.symbols, 0, 2 * self.images.count * sizeof(uint32_t))
        for instrument in range(count):
            self.books.reset(instrument)

    def close(self) -> None:
        self.set_all_stale(r.REASON_WRITER_STOPPED)
        store_release(self.heartbeat, 0)
        self.segment.close()


def open_publisher(settings: FeedSettings, segment: Segment, *, wall_clock: bool = True) -> Publisher:
    capacities = settings.capacities
    return Publisher(segment, max_orders=capacities.max_orders, max_levels=capacities.max_levels, wall_clock=wall_clock)
