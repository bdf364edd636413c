"""Decides which books are whole, and so which may be shown as live.

    UNSYNCED --request--> REQUESTED --book status--> LOADING --book complete, backlog replayed--> SYNCED

A loss leads back to UNSYNCED. With no book server, a broken book is kept up as well as can be, and only a book
clear or a quote of both sides makes it whole. A whole book is live while its channel flows.
"""

import logging

from cython import NULL, address, bint, cast, declare, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.books import APPLIED
from cython.cimports.fh.citrius.books.backlog import Backlog
from cython.cimports.fh.citrius.books.book_sync import Stream, is_new_day
from cython.cimports.fh.citrius.books.listings import SELECTED, SYNCED, UNBOUND, UNLISTED, UNSYNCED, URGENT, Listings
from cython.cimports.fh.citrius.books.participant_books import ParticipantBooks
from cython.cimports.fh.citrius.wire.layout import WIRE_SYMBOL_BYTES, past, root_length, trading_day, unpadded
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, address_of

from fh.book.memory import allocate
from fh.citrius.settings import CitriusFeed
from fh.layout import MAX_CHANNELS
from ringbuf.segment import SegmentError

log = logging.getLogger(__name__)


class BookSync:
    def __init__(self, settings: CitriusFeed, listings: Listings) -> None:
        self.publisher = listings.publisher
        self.counters = self.publisher.counters
        self.listings = listings
        self.has_server = settings.book_server is not None
        self.depth_feed = settings.format == "depth"
        self.backlog = Backlog(settings.recovery_buffer if self.has_server else 1, listings)
        self.participants = ParticipantBooks(listings) if settings.participant_quotes else None
        self.memory = allocate(MAX_CHANNELS * sizeof(Stream) + self.publisher.images.count * sizeof(uint32_t))
        self.streams = cast(pointer[Stream], address_of(self.memory))
        self.wanted = cast(pointer[uint32_t], self.streams + cast(int64_t, MAX_CHANNELS))
        for channel in range(MAX_CHANNELS):
            self.streams[cast(int64_t, channel)].doubt = r.REASON_STARTING
            self.streams[cast(int64_t, channel)].restarted_on = -1
        self.wanted_count = 0
        self.numbers_by_book = settings.wire.snapshot_number == "book"
        self.sessions_seen = NULL  # the decoder's, which the router points it to
        self.may_renew = True
        self.ids_bound = self.ids_dropped = 0
        self.server_up = self.catalog_wanted = self.catalog_in_doubt = self.catalog_may_lag = False

    # Messages

    def route(self, events: pointer[Event], count: int64_t, stream: pointer[Stream]) -> None:
        first_kind: uint8_t = r.KIND_ADD if self.depth_feed else r.KIND_QUOTE
        last_kind: uint8_t = r.KIND_EXECUTE if self.depth_feed else r.KIND_BEST
        end = events + count
        while events < end:
            is_plain: bint = not stream.ahead and self.participants is None
            taken = self.publisher.publish_run(events, end - events, first_kind, last_kind) if is_plain else 0
            if taken == 0:
                self._route_one(events, stream)
            elif self.publisher.books.all[events[taken - 1].instrument].state != r.STATE_LIVE:
                last = events + taken - 1
                self.lose(last.instrument, last.seq, self.publisher.books.all[last.instrument].reason)
            events += max(taken, 1)

    def apply(self, event: pointer[Event]) -> uint8_t:
        """Publish an event. If it shows that its book is not whole, returns the Reason."""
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
        if self.participants is not None:
            if event.kind == r.KIND_QUOTE:
                self.participants.quote(event)
            elif event.kind == r.KIND_CLEAR:
                self.participants.clear(event.instrument)
        return APPLIED

    def _may_have_lapsed(self, event: pointer[Event]) -> bint:
        """Whether a session begins that some order in the book was not good for. Nothing says if it is deleted."""
        book = self.publisher.books.all + event.instrument
        if event.kind != r.KIND_SESSION or not (event.code and book.orders):
            return False
        if event.code == self.publisher.status(event.instrument).session:
            return False
        # An order from a snapshot has no session, so it may have any that the feed uses.
        held: uint8_t = book.sessions | (self.sessions_seen[0] if book.sessions & 1 and self.has_server else 0)
        for sessions in range(1, 8):  # noqa: SIM110
            if held >> sessions & 1 and not sessions & event.code:
                return True
        return False

    def _route_one(self, event: pointer[Event], stream: pointer[Stream]) -> None:
        listing = self.listings.all + event.instrument
        if stream.misnumbered and event.kind == r.KIND_DELETE:
            stream.misnumbered = False  # a delete of the right size: that was only a damaged datagram
            self.show_channel(event.channel)
        is_covered: bint = listing.ahead and past(event.seq, listing.through) <= 0
        outlives_snapshots: bint = event.kind == r.KIND_IMBALANCE or (
            event.kind == r.KIND_STATISTIC and event.code in (r.STATISTIC_FAR_PRICE, r.STATISTIC_PREVIOUS_CLOSE)
        )
        if outlives_snapshots or not self.has_server or (listing.phase == SYNCED and not is_covered):
            reason = self.apply(event)
            is_whole_top: bint = event.sets == r.SETS_BID | r.SETS_ASK and self.participants is None
            if reason:
                self.lose(event.instrument, event.seq, reason if listing.phase == SYNCED else listing.reason)
            elif (event.kind == r.KIND_CLEAR or is_whole_top) and listing.phase != SYNCED:
                self.publisher.restate(event.instrument, r.STATISTIC_PARTIAL)
                listing.phase = SYNCED
                self._show(event.instrument)
            return
        if not is_covered:
            self.backlog.keep(event)
        # The book must wait, but news of trades and halts need not.
        if event.kind == r.KIND_EXECUTE:
            event.kind = r.KIND_TRADE
        if event.kind > r.KIND_CLEAR and not is_new_day(event):
            event.flags |= r.FLAG_UNAPPLIED
            self.publisher.announce(event)

    def describe(self, symbol: Bytes, book_id: uint64_t, channel: uint8_t, by_catalog: bint) -> uint32_t:
        """Bind a book id to a symbol. Returns its instrument, or NO_INSTRUMENT if it is not taken on."""
        length = unpadded(symbol, WIRE_SYMBOL_BYTES)
        holder = self.listings.lookup(book_id, channel)
        instrument = self.listings.find(symbol, length)
        if holder == instrument != NO_INSTRUMENT:
            if not by_catalog:
                self.listings.all[instrument].confirmed = True
            return instrument
        is_held: bint = holder != NO_INSTRUMENT
        is_bound: bint = instrument != NO_INSTRUMENT and self.listings.all[instrument].phase > UNBOUND
        if by_catalog and (
            (is_held and self.listings.all[holder].confirmed)
            or (is_bound and self.listings.all[instrument].confirmed and self.listings.channels[instrument] == channel)
        ):
            return NO_INSTRUMENT  # the catalog is from another source than the lines
        if is_held:
            self.forget(holder, False)
        if is_bound:
            self.forget(instrument, False)
        interest = self.listings.interest(symbol, length)
        # An option's root need not be its underlying, so there the book server's choice stands.
        is_option: bint = root_length(symbol, length) != 0
        was_listed: bint = instrument != NO_INSTRUMENT and self.publisher.books.all[instrument].listed
        is_chosen: bint = is_option and (by_catalog or was_listed)
        if length == 0 or not (interest & SELECTED or is_chosen):
            self.catalog_wanted |= is_option  # it may be a new series of one of ours
            self.catalog_may_lag |= is_option
            return NO_INSTRUMENT
        reason: uint8_t = r.REASON_STARTING
        if instrument != NO_INSTRUMENT:  # it keeps its spelling, and the reason for which it lost its id
            symbol = cast(Bytes, self.publisher.symbols.row(instrument).symbol)
            length = unpadded(symbol, WIRE_SYMBOL_BYTES)
            reason = self.listings.all[instrument].reason or reason
        instrument = self.publisher.symbols.register(symbol, length, channel, 0)
        if instrument == NO_INSTRUMENT:
            return NO_INSTRUMENT
        self.listings.bind(instrument, book_id, channel)
        self.ids_bound += 1
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_INSTRUMENT, instrument).order_id = book_id
        self.publisher.announce(address(event))
        listing = self.listings.all + instrument
        listing.confirmed = not by_catalog
        listing.urgent = interest & URGENT != 0
        if self.streams[channel].lost_at_exchange:
            self.publisher.restate(instrument, r.STATISTIC_PARTIAL)
        if self.has_server or is_held or is_bound or not self.streams[channel].intact:
            if self.numbers_by_book:
                self.publisher.books.all[instrument].seq = listing.floor = 0
            self.lose(instrument, self._floor(instrument), reason)
        else:
            self.publisher.books.all[instrument].seq = self.streams[channel].last
            listing.phase = SYNCED
            self._show(instrument)
        return instrument

    # One book

    def forget(self, instrument: uint32_t, for_good: bint) -> None:
        """Drop a book's id, and all that came under it. A catalog may yet supply another."""
        self.listings.unbind(instrument)
        self.listings.all[instrument].oldest = 0
        self.listings.all[instrument].reason = r.REASON_NEW_SOURCE
        if for_good or not self.has_server:
            self.listings.all[instrument].phase = UNLISTED
            self.publisher.unlist(instrument, r.REASON_UNLISTED if for_good else r.REASON_NEW_SOURCE)
        self._show(instrument)
        if self.listings.all[instrument].phase == UNBOUND:
            event = declare(Event)
            self.apply(self.publisher.draft(address(event), r.KIND_CLEAR, instrument))
            self.catalog_wanted = self.ids_dropped = True
        self.publisher.restate(instrument, r.STATISTIC_RESET)

    def lose(self, instrument: uint32_t, floor: uint64_t, reason: uint8_t) -> None:
        """The book lacks something up to message `floor`. A snapshot under way may still prove new enough."""
        listing = self.listings.all + instrument
        listing.floor = floor
        listing.reason = reason
        listing.oldest = listing.ahead = 0
        if listing.phase in (SYNCED, UNSYNCED) or self.numbers_by_book:  # whose numbers could not prove that
            self.want(instrument)

    def _floor(self, instrument: uint32_t) -> uint64_t:
        """The number that a snapshot must have, to be as new as the lines."""
        listing = self.listings.all + instrument
        if not self.numbers_by_book:
            return self.streams[self.listings.channels[instrument]].last
        if listing.oldest:
            return self.backlog.events[listing.newest - 1].seq
        return self.publisher.books.all[instrument].seq if listing.phase == SYNCED else listing.floor

    def want(self, instrument: uint32_t) -> None:
        listing = self.listings.all + instrument
        listing.phase = UNSYNCED
        if self.has_server and not listing.wanted:
            listing.wanted = True
            self.wanted[self.wanted_count] = instrument
            self.wanted_count += 1
        self._show(instrument)

    def replay_backlog(self, instrument: uint32_t) -> None:
        """Bring a book that holds its snapshot up to date, and only then call it whole."""
        listing = self.listings.all + instrument
        stream = self.streams + self.listings.channels[instrument]
        unshown: bint = False
        event = self.backlog.take(listing)
        while event != NULL:
            if past(event.seq, listing.through) > 0:
                unshown |= event.kind == r.KIND_EXECUTE or event.kind > r.KIND_CLEAR
                reason = self._replay(event)
                if reason:
                    listing.floor, listing.reason = event.seq, reason
                    self.want(instrument)
                    return
            event = self.backlog.take(listing)
        if unshown:
            self.publisher.announce_status(instrument)
        listing.ahead = past(listing.through, stream.last) > 0
        if listing.ahead:
            if not stream.ahead or past(listing.through, stream.ahead_until) > 0:
                stream.ahead_until = listing.through
            stream.ahead = True
        listing.phase = SYNCED
        self._show(instrument)

    def _replay(self, event: pointer[Event]) -> uint8_t:
        """Readers had the news when it came, so they are shown only what changes the book."""
        event.flags |= r.FLAG_REPLAYED
        if event.kind != r.KIND_EXECUTE and (event.kind <= r.KIND_CLEAR or is_new_day(event)):
            return self.apply(event)
        reason: uint8_t = r.REASON_SESSION_CHANGED if self._may_have_lapsed(event) else APPLIED
        outcome = self.publisher.apply(event)
        if event.kind == r.KIND_EXECUTE:
            event.kind, event.sets, event.price = r.KIND_CANCEL, 0, event.other_price
            self.publisher.announce(event)
        return outcome or reason

    def _show(self, instrument: uint32_t) -> None:
        listing = self.listings.all + instrument
        stream = self.streams + self.listings.channels[instrument]
        doubt: uint8_t = r.REASON_WRONG_NUMBERING if stream.misnumbered else stream.doubt
        if listing.phase == SYNCED:
            self.publisher.states.set_state(instrument, r.STATE_STALE if doubt else r.STATE_LIVE, doubt)
        elif listing.phase != UNLISTED:
            is_asked_for: bint = self.server_up and not stream.misnumbered and not stream.ended
            state: uint8_t = r.STATE_SYNCING if is_asked_for else r.STATE_STALE
            self.publisher.states.set_state(instrument, state, doubt or listing.reason)
        if self.participants is not None:
            self.participants.follow(instrument)

    # A channel's books

    def lose_channel(self, channel: uint8_t, reason: uint8_t) -> None:
        """Messages were lost or, for the reason STARTING, we have just found our place in the stream."""
        stream = self.streams + channel
        is_join: bint = reason == r.REASON_STARTING
        stream.intact = False
        has_books = False
        for instrument in range(self.counters.instruments):
            listing = self.listings.all + instrument
            if self.listings.channels[instrument] != channel or listing.phase <= UNBOUND:
                continue
            status = self.publisher.status(instrument)
            if status.imbalance_size or status.paired_size or status.reference_price != NO_PRICE:
                self.publisher.restate(instrument, r.STATISTIC_IMBALANCE_LOST)  # no snapshot carries one
            if stream.lost_at_exchange and not status.partial:
                self.publisher.restate(instrument, r.STATISTIC_PARTIAL)
            if is_join or not (listing.ahead and past(listing.through, stream.last) >= 0):
                has_books = True
                self.lose(instrument, self._floor(instrument), listing.reason if is_join else reason)
        if is_join:
            # With books to ask for, the catalog is fetched after the first snapshot that is as new as the lines.
            stream.needs_catalog = True
            self.catalog_wanted |= not has_books
        else:
            self.catalog_in_doubt = True

    def has_traded(self, channel: uint8_t, day: int64_t) -> bint:
        """Whether any of its books holds something, or has had a trade on that day."""
        for instrument in range(self.counters.instruments):
            book = self.publisher.books.all + instrument
            has_levels: bint = book.ladders[0].count or book.ladders[1].count
            if self.listings.channels[instrument] == channel and (
                has_levels or trading_day(self.publisher.status(instrument).ts_last_trade) == day
            ):
                return True
        return False

    def renew(self) -> None:
        """Forget every symbol and move to a new segment, so that those which have expired give up their room."""
        if not self.may_renew:
            return
        for channel in range(self.counters.channels):
            self.forget_channel(channel)
            self.streams[channel].intact = False
        try:
            self.publisher.renew()
        except SegmentError as error:
            self.may_renew = False
            log.error("the slots of expired symbols cannot be freed: %s", error)
        self.listings.memory.fill(0)
        if self.participants is not None:
            self.participants.numbers.memory.fill(0)
        self.wanted_count = 0
        self.catalog_wanted = True

    def forget_channel(self, channel: uint8_t) -> None:
        for instrument in range(self.counters.instruments):
            if self.listings.channels[instrument] == channel and self.listings.all[instrument].phase > UNBOUND:
                self.forget(instrument, False)

    def show_channel(self, channel: uint8_t) -> None:
        for instrument in range(self.counters.instruments):
            if self.listings.channels[instrument] == channel and self.listings.all[instrument].phase != UNLISTED:
                self._show(instrument)
