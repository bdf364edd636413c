"""Publishes the origin's events and images as they were, and keeps the resting orders up from the events."""

import numpy as np
from cython import address, bint, cast, declare, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.book.verbatim import commit, write_image
from cython.cimports.fh.constants import NO_INSTRUMENT
from cython.cimports.fh.native_records import Event, ImageHead, Instrument, Status
from cython.cimports.fh.relay.far.copies import LOADING, SYNCED, BookCopies
from cython.cimports.fh.relay.far.mirror import MAX_EVENTS, MAX_SIZE_DECIMALS, WARMED
from cython.cimports.fh.relay.far.status import replace_status
from cython.cimports.fh.relay.group import Group
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t
from cython.cimports.libc.string import memcpy
from cython.cimports.posix.time import CLOCK_REALTIME
from cython.cimports.ringbuf.native import Bytes, address_of, clock_ns
from cython.cimports.ringbuf.ring import RingWriter

from fh import records
from fh.enums import Kind
from fh.relay.wire import Malformed, Shape, book_dtype

RESTING_KINDS = {"orders": (Kind.ADD, Kind.EXECUTE), "levels": (Kind.LEVEL, Kind.LEVEL), "top": (1, 0)}


class Mirror(BookCopies):
    def __init__(self, publisher: Publisher) -> None:
        BookCopies.__init__(self, publisher)
        self.delays = RingWriter(publisher.segment, "relay_delays")
        self.first_kind, self.last_kind = RESTING_KINDS[publisher.segment.layout.facts["holds"]]
        self.loading: list[int] = []

    def follow(self, shape: Shape) -> None:
        """A stream with instrument numbers of its own. No book may be synced."""
        self.number_memory = np.full(shape.max_instruments, NO_INSTRUMENT, np.uint32)
        self.numbers, self.number_count = cast(pointer[uint32_t], address_of(self.number_memory)), shape.max_instruments
        self.blank = np.zeros(1, book_dtype(shape.depth))
        self.blank["image"]["bid_price"] = self.blank["image"]["ask_price"] = records.NO_PRICE
        for field in records.STATUS_PRICES:
            self.blank["status"][field] = records.NO_PRICE
        self.their_depth, self.their_image_bytes = shape.depth, self.blank["image"].itemsize

    # The stream

    def play(self, data: bytes, start: int64_t) -> None:
        self._play(data, start, SYNCED, 0)

    def name(self, data: bytes, start: int64_t) -> None:
        """Books that are new at the origin need no snapshot, since all their records are still to come."""
        if (len(data) - start) % sizeof(Instrument):
            raise Malformed("an instrument's row is cut short")
        status = cast(pointer[Status], address_of(self.blank) + sizeof(Instrument))
        for offset in range(start, len(data), sizeof(Instrument)):
            row = cast(pointer[Instrument], cast(Bytes, data) + cast(int64_t, offset))
            self._open(row, status, cast(pointer[ImageHead], status + 1), SYNCED)
        commit(self.publisher, self.is_flushed)

    # A snapshot, for the books in it that are not synced

    def load_books(self, data: bytes) -> None:
        if len(data) % self.blank.itemsize:
            raise Malformed("a book's rows are cut short")
        for offset in range(0, len(data), self.blank.itemsize):
            row = cast(pointer[Instrument], cast(Bytes, data) + cast(int64_t, offset))
            status = cast(pointer[Status], row + 1)
            instrument = self._open(row, status, cast(pointer[ImageHead], status + 1), LOADING)
            if instrument != NO_INSTRUMENT:
                self.loading.append(instrument)
        commit(self.publisher, self.is_flushed)

    def load_events(self, data: bytes) -> None:
        self._play(data, 0, LOADING, 0)

    def catch_up(self, data: bytes, start: int64_t) -> None:
        self._play(data, start, LOADING, r.FLAG_REPLAYED)

    def finish_loading(self) -> None:
        instrument: uint32_t
        for instrument in self.loading:
            self.copies[instrument].phase = SYNCED
            self._show(instrument, True)
        self.publisher.counters.snapshots += len(self.loading)
        self.loading.clear()
        commit(self.publisher, self.is_flushed)

    def abandon_loading(self) -> None:
        instrument: uint32_t
        for instrument in self.loading:
            self._unsync(instrument, r.REASON_NONE)
        self.loading.clear()
        commit(self.publisher, self.is_flushed)

    def _ours(self, theirs: uint32_t, phase: uint8_t) -> uint32_t:
        instrument: uint32_t = self.numbers[theirs] if theirs < self.number_count else NO_INSTRUMENT
        return instrument if instrument != NO_INSTRUMENT and self.copies[instrument].phase == phase else NO_INSTRUMENT

    def _play(self, data: bytes, start: int64_t, phase: uint8_t, flags: uint8_t) -> int:
        at: Bytes = cast(Bytes, data) + start
        end: Bytes = cast(Bytes, data) + len(data)
        now: int64_t = clock_ns(CLOCK_REALTIME)
        count: int64_t = self._find_events(at, end)
        played: int64_t = 0
        while at < end:
            group = cast(pointer[Group], at)
            at += sizeof(Group)
            if phase == SYNCED and group.events:
                self.clock = cast(pointer[Event], at).ts_publish
                self.publisher.counters.messages += group.events
                cast(pointer[int64_t], self.delays.append())[0] = now - self.clock
            for _ in range(group.events):
                if played % WARMED == 0 and count > 1:
                    self._warm(played, min(played + WARMED, count), phase)
                self._play_event(cast(pointer[Event], at), phase, flags)
                played += 1
                at += sizeof(Event)
            for _ in range(group.images):
                instrument = self._ours(cast(pointer[ImageHead], at).instrument, phase)
                if instrument != NO_INSTRUMENT:
                    self._play_image(cast(pointer[ImageHead], at), instrument)
                at += self.their_image_bytes
            if phase == SYNCED:
                self.is_flushed = group.is_flushed != 0
            if group.is_flushed or at == end:
                commit(self.publisher, group.is_flushed and self.is_flushed)
        self.delays.commit()
        return 0

    def _find_events(self, at: Bytes, end: Bytes) -> int64_t:
        """Check the groups' lengths, and note where each event lies. Returns how many there are."""
        count: int64_t = 0
        while at < end:
            group = cast(pointer[Group], at)
            at += sizeof(Group)
            if at > end or count + group.events > MAX_EVENTS:
                raise Malformed("a batch is cut short, or too long")
            size: int64_t = group.events * sizeof(Event) + group.images * self.their_image_bytes
            if size > end - at:
                raise Malformed("a group is cut short")
            for index in range(group.events):
                self.found[count + index] = cast(pointer[Event], at) + index
            count += group.events
            at += size
        return count

    def _warm(self, first: int64_t, end: int64_t, phase: uint8_t) -> None:
        """Start loading what playing those events will need."""
        taken: int64_t = 0
        for index in range(first, end):
            key = self.keys + taken
            event = self.found[index]
            key.instrument = self._ours(event.instrument, phase)
            key.order_id, key.other_id, key.side, key.kind = event.order_id, event.other_id, event.side, event.kind
            taken += key.instrument != NO_INSTRUMENT
        self.publisher.warm(self.keys, taken)

    def _play_event(self, theirs: pointer[Event], phase: uint8_t, flags: uint8_t) -> None:
        instrument = self._ours(theirs.instrument, phase)
        if instrument == NO_INSTRUMENT:
            if theirs.instrument == NO_INSTRUMENT and phase == SYNCED:
                memcpy(self.publisher.events.append(), theirs, sizeof(Event))
            return
        event = declare(Event, theirs[0])
        event.instrument = instrument
        copy = self.copies + instrument
        fault: uint8_t = copy.fault
        if phase == LOADING:
            event.ts_publish = self.clock
            event.flags |= flags
        if event.kind == r.KIND_CLEAR or (self.first_kind <= event.kind <= self.last_kind and not fault):
            copy.fault = self._apply(address(event))
        if event.kind == r.KIND_EXECUTE or event.kind > r.KIND_CLEAR:
            self.publisher.update_status(address(event), 0)
        if event.kind in (r.KIND_INSTRUMENT, r.KIND_UNLISTED):
            self.publisher.symbols.store_listed(instrument, event.kind == r.KIND_INSTRUMENT)
        elif event.kind == r.KIND_STATE:
            copy.state, copy.reason = event.code if event.code <= r.STATE_LIVE else r.STATE_STALE, event.properties
            self._judge(instrument)
            event.code, event.properties = (
                self.publisher.books.all[instrument].shown,
                self.publisher.books.all[instrument].reason,
            )
        memcpy(self.publisher.events.append(), address(event), sizeof(Event))
        if copy.fault != fault:
            self._show(instrument, False)

    def _apply(self, event: pointer[Event]) -> uint8_t:
        """Returns the Reason if it does not fit. An event says how its order rested at the origin, which is checked."""
        own = declare(Event, event[0])
        outcome: uint8_t = self.publisher.books.apply(address(own), self.publisher.events.position)
        self.publisher.counters.orders_full += outcome == r.REASON_ORDERS_FULL
        self.publisher.counters.levels_full += outcome == r.REASON_LEVELS_FULL
        is_same: bint = own.other_size == event.other_size and own.other_price == event.other_price
        return outcome or (r.REASON_NONE if is_same and own.side == event.side else r.REASON_AUDIT_FAILED)

    def _play_image(self, theirs: pointer[ImageHead], instrument: uint32_t) -> None:
        image, depth = self.scratch, self.publisher.books.depth
        if depth == self.their_depth:
            memcpy(image, theirs, self.their_image_bytes)
        else:
            image[0] = theirs[0]
            out, source = cast(pointer[uint8_t], image + 1), cast(Bytes, theirs + 1)
            for column in range(6):
                width: int64_t = 8 if column < 4 else 4
                memcpy(out, source, depth * width)
                out, source = out + depth * width, source + self.their_depth * width
        self.copies[instrument].image_state = image.state if image.state <= r.STATE_LIVE else r.STATE_STALE
        image.instrument, image.state = instrument, self._image_state(instrument)
        # A late reader of quotes who sees the image must wait for the events that led to it.
        self.publisher.books.orders.progress.applied = self.publisher.events.position
        in_ring = write_image(self.publisher, image)
        if self.copies[instrument].phase == LOADING:
            in_ring.ts_publish = self.clock

    def _open(
        self, row: pointer[Instrument], status: pointer[Status], image: pointer[ImageHead], phase: uint8_t
    ) -> uint32_t:
        """Start a book afresh from the origin's rows. NO_INSTRUMENT if it has been started already, or has no room."""
        publisher, symbols = self.publisher, self.publisher.symbols
        symbol: bytes = row.symbol[: sizeof(row.symbol)].rstrip(b"\0")
        if row.instrument >= self.number_count or row.size_decimals > MAX_SIZE_DECIMALS:
            raise Malformed("an instrument's row is impossible")
        known = symbols.find(symbol, len(symbol))
        was_listed: bint = known != NO_INSTRUMENT and publisher.books.all[known].listed
        if self.numbers[row.instrument] != NO_INSTRUMENT or (known != NO_INSTRUMENT and self.copies[known].phase):
            return NO_INSTRUMENT
        instrument = symbols.register(symbol, len(symbol), row.channel, row.size_decimals)
        if instrument == NO_INSTRUMENT:
            return NO_INSTRUMENT
        self.numbers[row.instrument], copy = instrument, self.copies + instrument
        copy.theirs, copy.phase, copy.fault = row.instrument, phase, r.REASON_NONE
        copy.state, copy.reason = r.STATE_STALE, r.REASON_STARTING
        if copy.awaits in (r.REASON_NONE, r.REASON_UNLISTED):
            copy.awaits = r.REASON_STARTING
        symbols.store_listed(instrument, row.listed != 0)
        if known == NO_INSTRUMENT and phase == SYNCED:
            return instrument  # it is blank, as it was at the origin
        if was_listed != (row.listed != 0):
            self._announce(r.KIND_INSTRUMENT if row.listed else r.KIND_UNLISTED, instrument)
        if self._judge(instrument):
            self._announce(r.KIND_STATE, instrument)
        if known != NO_INSTRUMENT:
            self._announce(r.KIND_GAP, instrument).code = r.GAP_ORIGIN_CONNECTION
        if phase == SYNCED:
            self._clear(instrument)
        replace_status(publisher, instrument, status, self.clock)
        self.copies[instrument].phase = LOADING  # so that the image is taken as restated
        self._play_image(image, instrument)
        self.copies[instrument].phase = phase
        return instrument
