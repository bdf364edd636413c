"""Applies each event to its book, or keeps it in the backlog while that book waits for a snapshot."""

from cython import NULL, bint, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.books import APPLIED
from cython.cimports.fh.citrius.books.book_sync import BookSync, Stream
from cython.cimports.fh.citrius.books.dispatcher import is_new_day
from cython.cimports.fh.citrius.books.listings import SYNCED
from cython.cimports.fh.citrius.wire.decoder import Decoder
from cython.cimports.fh.citrius.wire.layout import past, trading_day
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t


class Dispatcher:
    def __init__(self, sync: BookSync, decoder: Decoder) -> None:
        self.sync = sync
        self.decoder = decoder
        self.publisher = sync.publisher
        self.counters = sync.counters
        self.listings = sync.listings
        self.depth_feed = decoder.depth_feed
        self.first_kind = r.KIND_ADD if self.depth_feed else r.KIND_QUOTE
        self.last_kind = r.KIND_EXECUTE if self.depth_feed else r.KIND_BEST

    def route(self, events: pointer[Event], count: int64_t, stream: pointer[Stream]) -> None:
        end = events + count
        while events < end:
            taken: int64_t = 0
            if self._is_plain(stream):
                taken = self.publisher.publish_run(events, end - events, self.first_kind, self.last_kind)
            events += max(taken, 1)
            self._finish(events - 1, taken, stream)

    def route_each(self, events: pointer[Event], count: int64_t, stream: pointer[Stream]) -> None:
        """`route` and flush events that each had a block, and a message, to themselves."""
        end, context = events + count, self.publisher.context
        while events < end:
            taken: int64_t = 0
            if self._is_plain(stream):
                taken = self.publisher.publish_each(events, end - events, self.first_kind, self.last_kind)
            events += max(taken, 1)
            last = events - 1
            context.seq = stream.last = last.seq
            context.ts_recv = last.ts_recv
            context.ts_vendor_send = stream.sent = last.ts_vendor_send
            self._finish(last, taken, stream)
            self.publisher.flush()

    def apply(self, event: pointer[Event]) -> uint8_t:
        """Publish an event. If it shows that its book is out of sync, returns the Reason."""
        if event.kind < r.KIND_CLEAR and (event.kind <= r.KIND_EXECUTE) != self.depth_feed:
            self.counters.wrong_format += 1
            self.publisher.announce(event)
            return r.REASON_WRONG_FORMAT
        if is_new_day(event):
            status = self.publisher.status(event.instrument)
            if trading_day(status.ts_last_trade or status.ts_event) >= trading_day(event.ts_event):
                return APPLIED  # a summary that is sent again must not wipe out the day
        if self._may_have_lapsed(event):
            self.publisher.publish(event)
            return r.REASON_SESSION_CHANGED
        outcome = self.publisher.publish(event)
        if outcome != APPLIED:
            return outcome
        if self.sync.participants is not None:
            if event.kind == r.KIND_QUOTE:
                self.sync.participants.quote(event)
            elif event.kind == r.KIND_CLEAR:
                self.sync.participants.clear(event.instrument)
        return APPLIED

    def _is_plain(self, stream: pointer[Stream]) -> bint:
        """Whether an event for a live book needs nothing but publishing."""
        return not stream.ahead and self.sync.participants is None

    def _finish(self, last: pointer[Event], taken: int64_t, stream: pointer[Stream]) -> None:
        """Deal with the event at which the publisher stopped: one that it did not take, or that may not have fitted."""
        book = self.publisher.books.all + last.instrument
        if taken == 0:
            self._route_one(last, stream)
        elif book.state != r.STATE_LIVE:
            self.sync.lose(last.instrument, last.seq, book.reason)

    def _may_have_lapsed(self, event: pointer[Event]) -> bint:
        """Whether a session begins that some order in the book was not good for. Nothing says if it is deleted."""
        book = self.publisher.books.all + event.instrument
        if event.kind != r.KIND_SESSION or not (event.code and book.orders):
            return False
        if event.code == self.publisher.status(event.instrument).session:
            return False
        # An order from a snapshot has no session, so it may have any that the feed uses.
        held: uint8_t = book.sessions | (self.decoder.sessions if book.sessions & 1 and self.sync.has_server else 0)
        for sessions in range(1, 8):  # noqa: SIM110
            if held >> sessions & 1 and not sessions & event.code:
                return True
        return False

    def _route_one(self, event: pointer[Event], stream: pointer[Stream]) -> None:
        listing = self.listings.all + event.instrument
        if stream.misnumbered and event.kind == r.KIND_DELETE:
            stream.misnumbered = False  # a delete of the right size: that was only a damaged datagram
            self.sync.show_channel(event.channel)
        is_covered: bint = listing.ahead and past(event.seq, listing.through) <= 0
        outlives_snapshots: bint = event.kind == r.KIND_IMBALANCE or (
            event.kind == r.KIND_STATISTIC and event.code in (r.STATISTIC_FAR_PRICE, r.STATISTIC_PREVIOUS_CLOSE)
        )
        if outlives_snapshots or not self.sync.has_server or (listing.phase == SYNCED and not is_covered):
            reason = self.apply(event)
            is_whole_top: bint = event.sets == r.SETS_BID | r.SETS_ASK and self.sync.participants is None
            if reason:
                self.sync.lose(event.instrument, event.seq, reason if listing.phase == SYNCED else listing.reason)
            elif (event.kind == r.KIND_CLEAR or is_whole_top) and listing.phase != SYNCED and not stream.out_of_turn:
                self.publisher.restate(event.instrument, r.STATISTIC_PARTIAL)
                listing.phase = SYNCED
                self.sync.show(event.instrument)
            return
        if not is_covered:
            self.sync.backlog.keep(event)
        # The book must wait for its snapshot, but trades and halts are published at once.
        if event.kind == r.KIND_EXECUTE:
            event.kind = r.KIND_TRADE
        if event.kind > r.KIND_CLEAR and not is_new_day(event):
            event.flags |= r.FLAG_UNAPPLIED
            self.publisher.announce(event)

    def replay_backlog(self, instrument: uint32_t) -> None:
        """Apply what came while a book waited for its snapshot, and then mark it synced."""
        listing = self.listings.all + instrument
        stream = self.sync.streams + self.listings.channels[instrument]
        unshown: bint = False
        event = self.sync.backlog.take(listing)
        while event != NULL:
            if past(event.seq, listing.through) > 0:
                unshown |= event.kind == r.KIND_EXECUTE or event.kind > r.KIND_CLEAR
                reason = self._replay(event)
                if reason:
                    listing.floor, listing.reason = event.seq, reason
                    self.sync.want(instrument)
                    return
            event = self.sync.backlog.take(listing)
        if unshown:
            self.publisher.announce_status(instrument)
        listing.ahead = past(listing.through, stream.last) > 0
        if listing.ahead:
            if not stream.ahead or past(listing.through, stream.ahead_until) > 0:
                stream.ahead_until = listing.through
            stream.ahead = True
        listing.phase = SYNCED
        self.sync.show(instrument)

    def _replay(self, event: pointer[Event]) -> uint8_t:
        """Trades and halts were published when they came, so now only changes to the book are."""
        event.flags |= r.FLAG_REPLAYED
        if event.kind != r.KIND_EXECUTE and (event.kind <= r.KIND_CLEAR or is_new_day(event)):
            return self.apply(event)
        reason: uint8_t = r.REASON_SESSION_CHANGED if self._may_have_lapsed(event) else APPLIED
        outcome = self.publisher.apply(event)
        if event.kind == r.KIND_EXECUTE:
            event.kind, event.sets, event.price = r.KIND_CANCEL, 0, event.other_price
            self.publisher.announce(event)
        return outcome or reason
