"""Each participant's quote on a consolidated feed, as a book of its own: `ACME@NYSE`, or `ACME@OTC:MPID`.

Such a book is listed at its first quote, and from then on has the state of the symbol's own book.
"""

import numpy as np
from cython import address, cast, declare, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.hashmap import HashMap
from cython.cimports.fh.citrius.books.listings import Listings
from cython.cimports.fh.citrius.books.participant_books import NAME_BYTES
from cython.cimports.fh.citrius.wire.layout import unpadded
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE, SYMBOL_BYTES
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.ringbuf.native import Bytes, address_of, big32

from fh.enums import Participant


class ParticipantBooks:
    def __init__(self, listings: Listings) -> None:
        self.publisher = listings.publisher
        self.listings = listings
        self.numbers = HashMap(self.publisher.images.count * 2)
        known = {participant.value: participant.name for participant in Participant}
        self.memory = np.array([f"@{known.get(value, value)}" for value in range(256)], f"S{NAME_BYTES}")
        self.names = address_of(self.memory)

    def quote(self, quote: pointer[Event]) -> None:
        best = declare(Event, quote[0])
        best.kind = r.KIND_BEST
        best.other_price = NO_PRICE
        best.other_size = best.other_participant = best.sets = 0
        memset(best.other_mpid, 0, 4)
        # A side that is withdrawn may name nobody; it is then the other side's participant's.
        if quote.side & r.SIDE_BID:
            best.side = r.SIDE_BID
            best.participant = quote.participant or quote.other_participant
            memcpy(best.mpid, address(quote.mpid[0]) if quote.participant else address(quote.other_mpid[0]), 4)
            self._side(address(best))
        if quote.side & r.SIDE_ASK:
            best.instrument = quote.instrument
            best.side = r.SIDE_ASK
            best.price, best.size = quote.other_price, quote.other_size
            best.participant = quote.other_participant or quote.participant
            memcpy(best.mpid, address(quote.other_mpid[0]) if quote.other_participant else address(quote.mpid[0]), 4)
            self._side(address(best))

    def follow(self, parent: uint32_t) -> None:
        book = self.publisher.books.all + parent
        link: uint32_t = self.listings.all[parent].next_participant
        while link:
            if not book.listed:
                self.publisher.unlist(link - 1, r.REASON_UNLISTED)
            elif self.publisher.books.all[link - 1].listed:
                self.publisher.books.all[link - 1].seq = book.seq
                self.publisher.states.set_state(link - 1, book.state, book.reason)
            link = self.listings.all[link - 1].next_participant

    def clear(self, parent: uint32_t) -> None:
        link: uint32_t = self.listings.all[parent].next_participant
        while link:
            self.publisher.clear(link - 1, self.publisher.books.all[parent].seq)
            link = self.listings.all[link - 1].next_participant

    def _side(self, best: pointer[Event]) -> None:
        parent: uint32_t = best.instrument
        mpid = cast(Bytes, best.mpid)
        key: uint64_t = cast(uint64_t, best.participant) << 32 | (big32(mpid) if unpadded(mpid, 4) else 0)
        entry = self.numbers.find(key, parent)
        if entry.value == 0 or not self.publisher.books.all[entry.value - 1].listed:
            number = self._register(best) if best.size and best.participant else NO_INSTRUMENT
            if number == NO_INSTRUMENT:
                return
            if entry.value == 0:
                entry.value = number + 1
                self.listings.all[number].next_participant = self.listings.all[parent].next_participant
                self.listings.all[parent].next_participant = number + 1
            book = self.publisher.books.all + parent
            self.publisher.states.set_state(number, book.state, book.reason)
        best.instrument = entry.value - 1
        self.publisher.publish(best)

    def _register(self, best: pointer[Event]) -> uint32_t:
        symbol = declare(uint8_t[80])
        parent = self.publisher.symbols.row(best.instrument)
        memcpy(symbol, parent.symbol, SYMBOL_BYTES)
        length: int64_t = unpadded(symbol, SYMBOL_BYTES)
        memcpy(symbol + length, self.names + best.participant * NAME_BYTES, NAME_BYTES)
        length = unpadded(symbol, length + NAME_BYTES)
        if unpadded(cast(Bytes, best.mpid), 4):
            symbol[length] = ord(":")
            memcpy(symbol + length + 1, best.mpid, 4)
            length = unpadded(symbol, length + 5)
        if self.publisher.symbols.is_listed(symbol, length):
            return NO_INSTRUMENT  # the name is another book's
        number = self.publisher.symbols.register(symbol, length, parent.channel, 0)
        if number != NO_INSTRUMENT:
            event = declare(Event)
            self.publisher.announce(self.publisher.draft(address(event), r.KIND_INSTRUMENT, number))
        return number
