"""Decides which books are in sync with the venue, and so which may be shown as live.

    UNSYNCED --request--> REQUESTED --book status--> LOADING --book complete, backlog replayed--> SYNCED

A loss leads back to UNSYNCED. With no book server, an unsynced book is kept up as well as can be, and only a book
clear or a quote of both sides syncs it. A synced book is live unless its channel is in doubt.
"""

from cython import bint, cast, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.citrius.books.backlog import Backlog
from cython.cimports.fh.citrius.books.book_sync import Stream
from cython.cimports.fh.citrius.books.listings import SYNCED, UNBOUND, UNLISTED, UNSYNCED, Listings
from cython.cimports.fh.citrius.books.participant_books import ParticipantBooks
from cython.cimports.fh.citrius.wire.layout import past
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate
from fh.citrius.settings import CitriusFeed
from fh.layout import MAX_CHANNELS


class BookSync:
    def __init__(self, settings: CitriusFeed, listings: Listings) -> None:
        self.publisher = listings.publisher
        self.counters = self.publisher.counters
        self.listings = listings
        self.has_server = settings.book_server is not None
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
        self.ids_dropped = False
        self.server_up = self.catalog_wanted = self.catalog_in_doubt = self.catalog_may_lag = False

    # One book

    def forget(self, instrument: uint32_t, for_good: bint) -> None:
        """Drop a book's id, and all that came under it. A catalog may yet supply another."""
        self.listings.unbind(instrument)
        self.listings.all[instrument].oldest = 0
        self.listings.all[instrument].reason = r.REASON_NEW_SOURCE
        if for_good or not self.has_server:
            self.listings.all[instrument].phase = UNLISTED
            self.publisher.unlist(instrument, r.REASON_UNLISTED if for_good else r.REASON_NEW_SOURCE)
        self.show(instrument)
        if self.listings.all[instrument].phase == UNBOUND:
            self.publisher.clear(instrument, self.publisher.context.seq)
            if self.participants is not None:
                self.participants.clear(instrument)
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

    def floor_of(self, instrument: uint32_t) -> uint64_t:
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
        self.show(instrument)

    def show(self, instrument: uint32_t) -> None:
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
                self.lose(instrument, self.floor_of(instrument), listing.reason if is_join else reason)
        if is_join:
            # With books to ask for, the catalog is fetched after the first snapshot that is as new as the lines.
            stream.needs_catalog = True
            self.catalog_wanted |= not has_books
        else:
            self.catalog_in_doubt = True

    def lose_through(self, channel: uint8_t, through: uint64_t) -> None:
        """Every book needs a snapshot that is as new as a message which is yet to be delivered."""
        for instrument in range(self.counters.instruments):
            listing = self.listings.all + instrument
            is_covered: bint = listing.ahead and past(listing.through, through) >= 0
            if self.listings.channels[instrument] == channel and listing.phase > UNBOUND and not is_covered:
                floor: uint64_t = self.floor_of(instrument) if self.numbers_by_book else through
                self.lose(instrument, floor, r.REASON_GAP if listing.phase == SYNCED else listing.reason)

    def forget_channel(self, channel: uint8_t) -> None:
        for instrument in range(self.counters.instruments):
            if self.listings.channels[instrument] == channel and self.listings.all[instrument].phase > UNBOUND:
                self.forget(instrument, False)

    def show_channel(self, channel: uint8_t) -> None:
        for instrument in range(self.counters.instruments):
            if self.listings.channels[instrument] == channel and self.listings.all[instrument].phase != UNLISTED:
                self.show(instrument)
