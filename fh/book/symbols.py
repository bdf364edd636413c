"""The feed's instruments: each symbol's number, and whether it is listed. A number is never reused in a segment."""

from cython import address, bint, cast, declare, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.books import Books
from cython.cimports.fh.book.hashmap import digest, mix
from cython.cimports.fh.book.states import BookStates
from cython.cimports.fh.book.status import reset_status
from cython.cimports.fh.constants import NO_INSTRUMENT, SYMBOL_BYTES
from cython.cimports.fh.native_records import Event, ImageHead, Instrument, Status
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcmp, memcpy, memset
from cython.cimports.ringbuf.native import Bytes, address_of, prefetch, store_release
from cython.cimports.ringbuf.table import Table

from fh.book.memory import allocate
from ringbuf.segment import Segment


class SymbolTable:
    def __init__(self, segment: Segment, books: Books, states: BookStates) -> None:
        """It starts with the symbols that an earlier writer left in the segment."""
        self.books = books
        self.states = states
        self.outbox = states.outbox
        self.counters = states.counters
        self.instruments = Table(segment, "instruments")
        self.images = Table(segment, "books")
        self.statuses = states.statuses
        self.memory = allocate(2 * self.instruments.count * sizeof(uint32_t))
        self.slots = cast(pointer[uint32_t], address_of(self.memory))
        for number in range(self.counters.instruments):
            symbol: bytes = self.symbol(number)
            self._slot(symbol, len(symbol))[0] = number + 1

    def add(self, symbol: bytes, size_decimals: int = 0) -> int:
        """`register` a symbol and announce it."""
        event = declare(Event)
        number = self.register(symbol, len(symbol), 0, size_decimals)
        if number != NO_INSTRUMENT:
            self.outbox.announce(self.outbox.draft(address(event), r.KIND_INSTRUMENT, number))
        return number

    def symbol(self, instrument: int) -> bytes:
        return self.row(instrument).symbol[:SYMBOL_BYTES].rstrip(b"\0")

    def find(self, symbol: Bytes, length: int64_t) -> uint32_t:
        """NO_INSTRUMENT if the segment has never held the symbol."""
        return self._slot(symbol, length)[0] - 1 if length <= SYMBOL_BYTES else NO_INSTRUMENT

    def warm(self, symbol: Bytes, length: int64_t) -> None:
        prefetch(self.slots + self._home(symbol, length))

    def is_named(self, instrument: uint32_t, symbol: Bytes, length: int64_t) -> bint:
        """The length must be at most SYMBOL_BYTES."""
        held = cast(Bytes, self.row(instrument).symbol)
        if memcmp(held, symbol, length) != 0:
            return False
        # A damaged symbol may go on after a NUL, so all of the rest must be padding.
        rest, padding = held + length, SYMBOL_BYTES - length
        return padding == 0 or (rest[0] == 0 and memcmp(rest, rest + 1, padding - 1) == 0)

    def is_listed(self, symbol: Bytes, length: int64_t) -> bint:
        number = self.find(symbol, length)
        return number != NO_INSTRUMENT and self.books.all[number].listed

    def register(self, symbol: Bytes, length: int64_t, channel: uint8_t, size_decimals: uint8_t) -> uint32_t:
        """List a symbol, under its old number if it has one. NO_INSTRUMENT if there is no room."""
        if length > SYMBOL_BYTES:
            self.counters.out_of_range += 1
            return NO_INSTRUMENT
        slot = self._slot(symbol, length)
        is_new: bint = slot[0] == 0
        if is_new and self.counters.instruments == self.instruments.count:
            self.counters.instruments_full += 1
            return NO_INSTRUMENT
        number: uint32_t = self.counters.instruments if is_new else slot[0] - 1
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
        if is_new or (self.books.all[number].reason == r.REASON_UNLISTED and not self.books.all[number].listed):
            self.states.start(number)
        row = cast(pointer[Instrument], self.instruments.begin(number))
        if is_new:
            row.instrument = number
            memset(row.symbol, 0, SYMBOL_BYTES)
            memcpy(row.symbol, symbol, length)
        row.channel = channel
        row.size_decimals = size_decimals
        self.store_listed(number, True)
        if is_new:
            store_release(address(self.counters.instruments), number + 1)
        return number

    def row(self, instrument: uint32_t) -> pointer[Instrument]:
        return cast(pointer[Instrument], self.instruments.peek(instrument))

    def announce_unlisted(self, instrument: uint32_t) -> None:
        """From now on it does not count in the feed's state."""
        event = declare(Event)
        self.store_listed(instrument, False)
        self.outbox.announce(self.outbox.draft(address(event), r.KIND_UNLISTED, instrument))

    def store_listed(self, instrument: uint32_t, listed: bint) -> None:
        self.states.set_listed(instrument, listed)
        cast(pointer[Instrument], self.instruments.begin(instrument)).listed = listed
        self.instruments.end(instrument)

    def _slot(self, symbol: Bytes, length: int64_t) -> pointer[uint32_t]:
        """In a table of instrument numbers plus one: the symbol's, or the empty slot where it would go."""
        slot = self._home(symbol, length)
        while self.slots[slot] and not self.is_named(self.slots[slot] - 1, symbol, length):
            slot = (slot + 1) % (2 * self.instruments.count)
        return self.slots + slot

    def _home(self, symbol: Bytes, length: int64_t) -> uint64_t:
        return mix(digest(symbol, length)) % (2 * self.instruments.count)
