"""The events of books that wait for a snapshot: one circular buffer, with a chain through it for each book."""

from cython import NULL, cast, pointer, sizeof
from cython.cimports.fh.citrius.books.listings import Listing, Listings
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import uint32_t
from cython.cimports.ringbuf.native import address_of

from fh.book.memory import allocate


class Backlog:
    def __init__(self, capacity: int, listings: Listings) -> None:
        self.memory = allocate(capacity * (sizeof(Event) + sizeof(uint32_t)))
        self.listings = listings
        self.counters = listings.publisher.counters
        self.capacity = capacity
        self.events = cast(pointer[Event], address_of(self.memory))
        self.later = cast(pointer[uint32_t], self.events + self.capacity)
        self.cursor = 0

    def keep(self, event: pointer[Event]) -> None:
        """When the buffer is full the oldest event goes, and only its own book needs a newer snapshot."""
        slot: uint32_t = self.cursor
        self.cursor = slot + 1 if slot + 1 < self.capacity else 0
        owner = self.listings.all + self.events[slot].instrument
        if owner.oldest == slot + 1:
            owner.floor = self.take(owner).seq
            self.counters.recovery_overflows += 1
        self.events[slot] = event[0]
        self.later[slot] = 0
        listing = self.listings.all + event.instrument
        if listing.oldest:
            self.later[listing.newest - 1] = slot + 1
        else:
            listing.oldest = slot + 1
        listing.newest = slot + 1

    def take(self, listing: pointer[Listing]) -> pointer[Event]:
        """A book's oldest event, or NULL."""
        if listing.oldest == 0:
            return NULL
        slot: uint32_t = listing.oldest - 1
        listing.oldest = self.later[slot]
        return self.events + slot
