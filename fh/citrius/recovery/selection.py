"""What an operator asks of a running receiver: other `symbols`, or one book again. The other books are left alone."""

from typing import Any

from cython import bint, cast
from cython.cimports.fh import native_records as r
from cython.cimports.fh.citrius.books.listings import DROPPED, SELECTED, SYNCED, UNLISTED
from cython.cimports.fh.citrius.multicast.engine import Engine
from cython.cimports.fh.citrius.recovery.selection import SWEPT_AT_ONCE
from cython.cimports.fh.citrius.wire.layout import root_length, unpadded
from cython.cimports.fh.constants import NO_INSTRUMENT, SYMBOL_BYTES
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.ringbuf.native import Bytes

from fh.citrius.recovery.requests import Recovery
from fh.citrius.settings import CitriusFeed
from fh.errors import Error


class Selection:
    def __init__(self, settings: CitriusFeed, engine: Engine, recovery: Recovery | None) -> None:
        self.settings = settings
        self.recovery = recovery
        self.publisher = engine.publisher
        self.router = engine.router
        self.sync = engine.sync
        self.listings = engine.sync.listings
        self.steady = frozenset(settings.symbols) or None
        self.swept = self.first_catalog = 0
        self.is_sweeping = self.goes_by_catalog = False

    def change(self, settings: CitriusFeed, now: float) -> None:
        """New symbols come with the next catalog or description. `step` unlists those that have been dropped."""
        if settings is self.settings:
            return
        before, after = set(self.settings.symbols), set(settings.symbols)
        self.settings = settings
        if after:
            self.steady = frozenset(after) if self.steady is None else self.steady & after
        self.listings.select(settings, before - after, self.steady or ())
        self.swept, self.is_sweeping, self.goes_by_catalog = 0, True, False
        if self.recovery is not None:
            self.recovery.select(settings, now)
            self.first_catalog = self.recovery.catalog.number + 1
        elif before and not (after and after <= before):
            for channel in range(self.publisher.counters.channels):
                if self.sync.streams[channel].delivered:
                    self.router.directory.widened_in[channel] = self.sync.streams[channel].source

    def step(self, ts: int64_t) -> bool:
        """Do a bounded piece of work. Returns whether there is more."""
        plan: Any = self.recovery and self.recovery.catalog
        if not self.is_sweeping:
            if not (self.first_catalog and self.first_catalog <= plan.last_whole):
                return False
            self.swept, self.is_sweeping, self.goes_by_catalog = 0, True, True
        catalogs: uint8_t = min(plan.number - self.first_catalog, 255) if self.goes_by_catalog else 0
        end: uint64_t = min(self.swept + SWEPT_AT_ONCE, self.publisher.counters.instruments)
        for instrument in range(self.swept, end):
            if self.listings.all[instrument].phase != UNLISTED and self._is_unwanted(instrument, catalogs):
                self.router.begin(self.listings.channels[instrument], ts)
                self.sync.forget(instrument, True)
                self.listings.all[instrument].reason = r.REASON_STARTING  # if it comes back
        self.publisher.flush()
        self.swept, self.is_sweeping = end, end < self.publisher.counters.instruments
        if self.goes_by_catalog and not self.is_sweeping:
            self.first_catalog = 0
        return self.is_sweeping

    def ask_again(self, symbol: str, ts: int64_t) -> None:
        if self.recovery is None:
            raise Error("the feed has no book server to ask")
        if not self.sync.server_up:
            raise Error("the book server is not connected, so the book could not be had again")
        # A participant's book comes with its symbol's.
        name: bytes = (symbol.partition("@")[0] if self.settings.participant_quotes else symbol).encode()
        instrument = self.listings.find(name, len(name))
        if instrument == NO_INSTRUMENT or self.listings.all[instrument].phase == UNLISTED:
            raise Error("the feed no longer carries it")
        if self.listings.all[instrument].phase == SYNCED:  # any other is being asked for already
            self.router.begin(self.listings.channels[instrument], ts)
            self.sync.lose(instrument, self.sync.floor_of(instrument), r.REASON_REQUESTED)
            self.publisher.counters.resyncs += 1
            self.publisher.flush()

    def _is_unwanted(self, instrument: uint32_t, catalogs: uint8_t) -> bint:
        """`catalogs` is how many have begun since the first of the new symbols."""
        symbol = cast(Bytes, self.publisher.symbols.row(instrument).symbol)
        length = unpadded(symbol, SYMBOL_BYTES)
        interest = self.listings.interest(symbol, length)
        if interest & SELECTED:
            return False
        if not (root_length(symbol, length) and self.sync.has_server):
            return True
        # An option's root need not be its underlying, and only a catalog shows whose it is.
        if self.goes_by_catalog:
            return cast(uint8_t, self.listings.all[instrument].catalog - self.first_catalog) > catalogs
        return interest & DROPPED != 0
