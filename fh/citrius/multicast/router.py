"""Takes what the arbiters deliver, in order, through the decoder to the books."""

from cython import address, bint, cast, declare, gil, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.citrius.books.book_sync import BookSync, Stream
from cython.cimports.fh.citrius.books.directory import Directory
from cython.cimports.fh.citrius.books.dispatcher import Dispatcher
from cython.cimports.fh.citrius.multicast.router import CACHED_IDS, RUN_MESSAGES, Lookup
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.citrius.wire.decoder import MAX_EVENTS, Decoder
from cython.cimports.fh.citrius.wire.layout import BATCH, Datagram, fingerprint, past, trading_day
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big32, big64

from fh.book.memory import allocate


def count_singles(run: pointer[Datagram], ends: pointer[uint32_t], start: int64_t, count: int64_t) -> int64_t:
    """How many blocks in a row are of one message that made one event."""
    for index in range(count):
        if ends[index] != start + index + 1 or run[index].block[wire.AT_COUNT] != 1:
            return index
    return count


class Router:
    def __init__(self, decoder: Decoder, sync: BookSync) -> None:
        self.publisher = sync.publisher
        self.counters = sync.counters
        self.decoder = decoder
        self.listings = sync.listings
        self.sync = sync
        self.dispatcher = Dispatcher(sync, decoder)
        self.directory = Directory(sync)
        self.memory = allocate((1 + (RUN_MESSAGES + wire.MAX_MESSAGES) * MAX_EVENTS) * sizeof(Event))
        self.blank = cast(pointer[Event], address_of(self.memory))
        self.blank.price = self.blank.other_price = NO_PRICE
        self.batch = self.blank + 1

    def begin(self, channel: uint8_t, ts: int64_t) -> pointer[Stream]:
        stream = self.sync.streams + channel
        context = self.publisher.context
        context.channel = channel
        context.seq = stream.last
        context.ts_recv = ts
        context.ts_vendor_send = 0
        return stream

    def deliver_run(self, channel: uint8_t, run: pointer[Datagram], count: int64_t) -> None:
        """Publish checked blocks that follow on, and whose messages all name books, each block by itself.

        All are decoded before any is applied, so that their cache misses overlap.
        """
        stream = self.sync.streams + channel
        self.decoder.ciphers[0] = stream.ciphers
        for index in range(count if self.counters.instruments > CACHED_IDS else 0):
            self._warm_ids(channel, run[index].block)
        ends = declare(uint32_t[BATCH])  # of each block's events
        made: int64_t = 0
        last = declare(Lookup)
        last.instrument = NO_INSTRUMENT
        seq: uint64_t = stream.last + 1
        message: Bytes = run.block
        for index in range(count):
            block, ts = run[index].block, run[index].ts
            message = block + wire.BLOCK_HEADER
            end: uint64_t = seq + block[wire.AT_COUNT]
            while True:
                made += self._decode(channel, block, message, seq, ts, address(last), self.batch + made)
                seq += 1
                if seq == end:
                    break
                message += big16(message + 1)
            ends[index] = made
        if made > 1:
            self.publisher.warm(self.batch, made)
        self.begin(channel, run.ts)
        context = self.publisher.context
        self.counters.messages += seq - 1 - stream.last
        first: int64_t = 0
        made = 0
        while first < count:
            block = run[first].block
            singles: int64_t = count_singles(run + first, ends + first, made, count - first)
            if singles:
                self.dispatcher.route_each(self.batch + made, singles, stream)
            else:
                context.seq = stream.last = stream.last + block[wire.AT_COUNT]
                context.ts_recv = run[first].ts
                context.ts_vendor_send = stream.sent = big64(block + wire.AT_SENT)
                self.dispatcher.route(self.batch + made, ends[first] - made, stream)
                self.publisher.flush()
            first += max(singles, 1)
            made = ends[first - 1]
        stream.last_fingerprint = fingerprint(message)

    def deliver(self, channel: uint8_t, block: Bytes, skip: int64_t, ts: int64_t) -> None:
        """Publish any checked block, less its first `skip` messages."""
        stream = self.begin(channel, ts)
        stream.sent = self.publisher.context.ts_vendor_send = big64(block + wire.AT_SENT)
        self.decoder.ciphers[0] = stream.ciphers
        message = block + wire.BLOCK_HEADER
        for _ in range(skip):
            message += big16(message + 1)
        made: int64_t = 0
        last = declare(Lookup)
        last.instrument = NO_INSTRUMENT
        last_message: Bytes = message
        for _ in range(block[wire.AT_COUNT] - skip):
            stream.last += 1
            if self.decoder.types[message[0]].names_book:
                made += self._decode(channel, block, message, stream.last, ts, address(last), self.batch + made)
            else:
                self._route(made, stream)
                made, last.instrument = 0, NO_INSTRUMENT
                self._administer(channel, message)
            last_message = message
            message += big16(message + 1)
        self._route(made, stream)
        stream.delivered = True
        self.counters.messages += block[wire.AT_COUNT] - skip
        self.publisher.flush()
        stream.last_fingerprint = fingerprint(last_message)
        if stream.ahead:
            stream.ahead = past(stream.ahead_until, stream.last) > 0

    def deliver_unsequenced(self, channel: uint8_t, block: Bytes, ts: int64_t) -> None:
        """With no number there is no place for a message in the stream, but word of a loss is heeded."""
        self.begin(channel, ts)
        if block[wire.BLOCK_HEADER] == wire.GAP:
            self._administer(channel, block + wire.BLOCK_HEADER)
            self.publisher.flush()
        else:
            self.counters.unknown_messages += 1

    def skip(self, channel: uint8_t, resume: uint64_t, ts: int64_t) -> None:
        """The messages before `resume` will never come."""
        stream = self.begin(channel, ts)
        first: uint64_t = stream.last + 1
        stream.last, stream.last_fingerprint = resume - 1, 0
        self._gap(channel, r.GAP_ORIGIN_LINES, first, resume - first)
        self.publisher.flush()

    def distrust(self, channel: uint8_t, through: uint64_t, ts: int64_t) -> None:
        """The next messages, up to `through`, may have wrong numbers, so a snapshot has to cover them."""
        self.begin(channel, ts)
        self.sync.lose_through(channel, through)
        self.publisher.flush()

    def join(self, channel: uint8_t, first: uint64_t, ts: int64_t) -> None:
        stream = self.sync.streams + channel
        stream.last, stream.last_fingerprint = first - 1, 0
        self.begin(channel, ts).ahead = False
        self.sync.lose_channel(channel, r.REASON_STARTING)
        self.publisher.flush()

    def change_source(self, channel: uint8_t, block: Bytes, is_first: bint, ts: int64_t) -> None:
        stream = self.begin(channel, ts)
        today = trading_day(big64(block + wire.AT_SENT))
        if not is_first:
            is_same_day: bint = trading_day(stream.sent) == today
            if is_same_day and self.directory.has_traded(channel, today):
                stream.restarted_on = today
            stream.lost_at_exchange &= is_same_day
            if self._is_short_of_room(channel, today):
                with gil:
                    self.directory.renew()
            self.sync.forget_channel(channel)
        stream.source = big32(block + wire.AT_SOURCE)
        stream.sent = 0
        self.directory.widened_in[channel] = -1  # the new source may have the same identifier
        stream.delivered = stream.intact = stream.ended = stream.ahead = False
        self.publisher.flush()

    def _is_short_of_room(self, channel: uint8_t, today: int64_t) -> bint:
        """Whether a day begins whose symbols might not fit if all were new, and renewing would cost no live book."""
        listed: uint64_t = self.counters.books_stale + self.counters.books_syncing + self.counters.books_live
        for other in range(self.counters.channels):
            stream = self.sync.streams + other
            is_needed: bint = other != channel and stream.flowing and not self.sync.has_server
            if is_needed or trading_day(stream.sent) >= today:
                return False
        return self.counters.instruments + listed > self.publisher.images.count

    def refresh(self, channel: uint8_t, ts: int64_t) -> None:
        """Show a change in the stream's `doubt` or `misnumbered` in its books."""
        self.begin(channel, ts)
        self.sync.show_channel(channel)
        self.publisher.flush()

    def _warm_ids(self, channel: uint8_t, block: Bytes) -> None:
        message = block + wire.BLOCK_HEADER
        for _ in range(cast(int64_t, block[wire.AT_COUNT])):
            self.listings.ids.warm(big64(message + 3) ^ self.decoder.ciphers.book_id, channel)
            message += big16(message + 1)

    def _decode(
        self,
        channel: uint8_t,
        block: Bytes,
        message: Bytes,
        seq: uint64_t,
        ts: int64_t,
        last: pointer[Lookup],
        event: pointer[Event],
    ) -> int64_t:
        """Returns how many events a message made: none, unless its book is one of ours."""
        if last.instrument == NO_INSTRUMENT or last.book_id != big64(message + 3):  # books often come in runs
            last.book_id = big64(message + 3)
            last.instrument = self.listings.lookup(last.book_id ^ self.decoder.ciphers.book_id, channel)
        if last.instrument == NO_INSTRUMENT:
            if not self.listings.filtered:
                self.counters.unknown_books += 1
                self.sync.catalog_wanted = True
            return 0
        event[0] = self.blank[0]  # not the context: a copy of what was just stored to would stall
        event.instrument, event.seq, event.channel = last.instrument, seq, channel
        event.ts_recv, event.ts_vendor_send = ts, big64(block + wire.AT_SENT)
        return self.decoder.decode(message, event)

    def _route(self, count: int64_t, stream: pointer[Stream]) -> None:
        self.publisher.context.seq = stream.last
        if count > 1:
            self.publisher.warm(self.batch, count)
        self.dispatcher.route(self.batch, count, stream)

    def _administer(self, channel: uint8_t, message: Bytes) -> None:
        stream = self.sync.streams + channel
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_SYSTEM, NO_INSTRUMENT)
        if message[0] in (wire.SYMBOL, wire.OPTION):
            self._describe(channel, message)
        elif message[0] == wire.GAP:
            self.counters.upstream_gaps += 1
            if message[19] not in (r.GAP_ORIGIN_VENDOR, r.GAP_ORIGIN_VENDOR_PROXY):
                self.counters.exchange_gaps += 1
                stream.lost_at_exchange = True
            self._gap(channel, message[19], big64(message + 3), big64(message + 11))
        elif message[0] == wire.START:
            # After a restart in the day, orders that were resting are not sent again.
            stream.intact |= not stream.delivered and stream.restarted_on != trading_day(stream.sent)
            event.code = r.SYSTEM_EVENT_START_OF_MULTICAST
            self.publisher.announce(address(event))
        elif message[0] == wire.END:
            stream.ended, stream.end = True, stream.last
            event.code = r.SYSTEM_EVENT_END_OF_MULTICAST
            self.publisher.announce(address(event))
        elif message[0] == wire.SYSTEM:
            event.code = message[3]
            self.publisher.announce(address(event))
        elif message[0] != wire.HEARTBEAT:
            self.counters.unknown_messages += 1

    def _describe(self, channel: uint8_t, message: Bytes) -> None:
        book_id: uint64_t = big64(message + 35) ^ self.decoder.ciphers.book_id
        instrument = self.directory.describe(message + 3, book_id, channel, False)
        if instrument == NO_INSTRUMENT or message[0] != wire.OPTION:
            return
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_STATISTIC, instrument).code = r.STATISTIC_OPEN_INTEREST
        event.size = big32(message + 43)
        event.properties = message[47]
        self.publisher.publish(address(event))

    def _gap(self, channel: uint8_t, origin: uint8_t, first: uint64_t, count: uint64_t) -> None:
        is_ours: bint = origin == r.GAP_ORIGIN_LINES
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_GAP, NO_INSTRUMENT).code = origin
        event.other_id = first
        event.size = min(count, cast(uint64_t, INT64_MAX))
        self.publisher.announce(address(event))
        reason: uint8_t = r.REASON_GAP if is_ours else r.REASON_UPSTREAM_GAP
        self.publisher.states.note_gap(channel, reason, first, count)
        self.sync.lose_channel(channel, reason)
