"""The compiled half of recovery: which book waits for which request, and whether a snapshot may be used.

requests.py decides what to ask. The offsets here are those of the layouts in rpc.py.
"""

from collections.abc import Callable
from typing import Any

from cython import bint, cast
from cython.cimports.fh import native_records as r
from cython.cimports.fh.citrius.books.listings import LOADING, REQUESTED, SYNCED, UNBOUND, UNLISTED, UNSYNCED
from cython.cimports.fh.citrius.multicast.engine import Engine
from cython.cimports.fh.citrius.recovery import snapshots as c
from cython.cimports.fh.citrius.recovery.replies import PARTICIPANT_BYTES, Replies
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.citrius.wire.layout import past, unpadded
from cython.cimports.fh.constants import NO_INSTRUMENT
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t
from cython.cimports.ringbuf.native import Bytes, big16, big32, big64

from fh.citrius.settings import CitriusFeed
from fh.citrius.wire.rpc import COMPLETE


class Snapshots:
    def __init__(self, settings: CitriusFeed, engine: Engine, read_lines: Callable[[], object]) -> None:
        """`read_lines` is called every few microseconds of a long job, so that live books do not wait for it."""
        self.read_lines = read_lines
        self.steps = 0
        self.publisher = engine.publisher
        self.counters = engine.publisher.counters
        self.router = engine.router
        self.replies = Replies(engine.router.dispatcher)
        self.sync = engine.sync
        self.dispatcher = engine.router.dispatcher
        self.directory = engine.directory
        self.listings = engine.sync.listings
        self.numbers_next = settings.wire.snapshot_number == "next"
        self.failures = 0

    def set_server_up(self, up: bool, ts: int) -> None:
        if up != self.sync.server_up:
            self.sync.server_up = up
            for channel in range(self.counters.channels):
                self.router.refresh(channel, ts)

    def is_flowing(self, channel: int) -> bool:
        return self.sync.streams[channel].flowing and not self.sync.streams[channel].misnumbered

    def take_wanted(self, limit: int) -> list[tuple[int, int, bool, int]]:
        """Books that need a snapshot, each with its channel, whether it is urgent, and its last request."""
        count: int64_t = min(limit, self.sync.wanted_count)
        self.sync.wanted_count -= count
        taken = []
        for index in range(count):
            instrument = self.sync.wanted[self.sync.wanted_count + index]
            listing = self.listings.all + instrument
            listing.wanted = False
            if not listing.queued:
                listing.queued = True
                taken.append((instrument, self.listings.channels[instrument], listing.urgent != 0, listing.request))
        return taken

    def ask(self, instruments: list[int], channel: int, request: int) -> list[int]:
        """Tie the books that still need it to a request, and give their ids."""
        book_ids = []
        for instrument in instruments:
            listing = self.listings.all + cast(uint32_t, instrument)
            if self.listings.channels[cast(uint32_t, instrument)] != channel:
                continue
            listing.queued = False
            if listing.phase == UNSYNCED:
                listing.phase, listing.request = REQUESTED, request
                book_ids.append(listing.book_id)
        return book_ids

    def unanswered(self, instruments: list[int], request: int) -> list[int]:
        waiting = []
        for instrument in instruments:
            listing = self.listings.all + cast(uint32_t, instrument)
            if listing.phase in (REQUESTED, LOADING) and listing.request == request:
                waiting.append(instrument)
        return waiting

    def abandon(self, instruments: list[int], is_refused: bool) -> None:
        """They were `unanswered`, and are to be asked for again."""
        for instrument in instruments:
            self.sync.catalog_wanted |= not self.listings.all[instrument].confirmed
            if is_refused:
                self.listings.all[instrument].reason = r.REASON_REFUSED
            self.sync.want(instrument)
        self.publisher.flush()

    def list_symbols(
        self, entries: list[tuple[bytes, int, int]], channels: dict[int, int], catalog: int, ts: int
    ) -> None:
        """From a catalog, whose symbols are padded to their full width. `channels` has ours by feed id."""
        symbol: bytes
        number: uint8_t = catalog % 256
        ours = [(symbol, book_id, channels[feed_id]) for symbol, book_id, feed_id in entries if feed_id in channels]
        for symbol, book_id, channel in ours:
            self.listings.ids.warm(book_id, channel)
            self.publisher.symbols.warm(symbol, unpadded(symbol, len(symbol)))
        for symbol, book_id, channel in ours:
            self.router.begin(channel, ts)
            instrument = self.directory.describe(symbol, book_id, channel, True)
            if instrument != NO_INSTRUMENT:
                self.listings.all[instrument].catalog = number
            self._give_way()
        self.publisher.flush()

    def end_catalog(self, catalog: int) -> None:
        """Unlist what neither this catalog nor the lines know of."""
        number: uint8_t = catalog % 256
        for instrument in range(self.counters.instruments):
            listing = self.listings.all + instrument
            is_missing: bint = listing.phase == UNBOUND or (listing.catalog != number and not listing.confirmed)
            if is_missing and UNLISTED < listing.phase < SYNCED:
                self.sync.forget(instrument, True)
        self.publisher.flush()

    def load(self, replies: bytes, requests: dict[int, Any], ts: int) -> tuple[set[int], list[bytes]]:
        """Apply what answers one of the book `requests`, each of which has a `channel`.

        Returns the requests that got a reply, and every message that ends one or is of another kind.
        """
        heard: set[int] = set()
        others: list[bytes] = []
        message: Bytes = replies
        left: int64_t = len(replies)
        request: int64_t = -1
        channel: int64_t = -1
        complete: uint8_t = COMPLETE
        while left >= c.REPLY_HEADER and c.REPLY_HEADER <= big16(message + 1) <= left:
            size: int64_t = big16(message + 1)
            if big32(message + 3) != request:
                request = big32(message + 3)
                heard.add(request)
                channel = requests[request].channel if request in requests else -1
            is_of_book: bint = message[0] in (c.BOOK_ENTRY, c.BOOK_STATUS, c.BOOK_COMPLETE)
            if is_of_book and channel >= 0:
                self.router.begin(channel, ts)
                self._load(message, size, channel)
            if message[7] == complete or not is_of_book:
                others.append(message[:size])
            message += size
            left -= size
            self._give_way()
        self.publisher.flush()
        return heard, others

    def _give_way(self) -> int:
        self.steps += 1
        if self.steps % c.STEPS_BETWEEN_READS == 0:
            self.publisher.flush()
            self.read_lines()
        return 0

    def _load(self, message: Bytes, size: int64_t, channel: uint8_t) -> None:
        kind: uint8_t = message[0]
        if size < (c.STATUS_BYTES if kind == c.BOOK_STATUS else c.COMPLETE_BYTES):
            self.counters.malformed += 1
            self._discard_loading(big32(message + 3))
            return
        instrument = self.listings.lookup(big64(message + (42 if kind == c.BOOK_STATUS else 8)), channel)
        if instrument == NO_INSTRUMENT or self.listings.all[instrument].request != big32(message + 3):
            return  # superseded
        listing = self.listings.all + instrument
        if kind == c.BOOK_STATUS and listing.phase in (REQUESTED, LOADING):
            if self._accepts(message, size, instrument):
                listing.phase = LOADING
                self.replies.publish_status(message, size, instrument)
            elif listing.phase > UNBOUND:
                self.sync.want(instrument)
        elif listing.phase != LOADING:
            return
        elif kind == c.BOOK_ENTRY:
            is_whole: bint = size >= c.ENTRY_BYTES
            reason: uint8_t = self.replies.publish_entry(message, instrument) if is_whole else r.REASON_MALFORMED
            if reason:
                listing.reason = reason
                self.counters.snapshots_refused += 1
                # Clear the part that was loaded: it is of no use, and takes room from other books.
                self.publisher.clear(instrument, listing.through)
                self.sync.want(instrument)
        elif past(listing.through, listing.floor) < 0:  # more was lost while it loaded
            self.counters.snapshots_too_old += 1
            self.sync.want(instrument)
        else:
            self.counters.snapshots += 1
            self.dispatcher.replay_backlog(instrument)

    def _discard_loading(self, request: uint32_t) -> None:
        """A reply was too short to name its book, so no book that the request is loading can be trusted."""
        for instrument in range(self.counters.instruments):
            if self.listings.all[instrument].phase == LOADING and self.listings.all[instrument].request == request:
                self.sync.want(instrument)

    def _accepts(self, status: Bytes, size: int64_t, instrument: uint32_t) -> bint:
        listing = self.listings.all + instrument
        stream = self.sync.streams + self.listings.channels[instrument]
        length = unpadded(status + 10, wire.WIRE_SYMBOL_BYTES)
        listing.through = big64(status + 62) - self.numbers_next
        if size < c.STATUS_BYTES + PARTICIPANT_BYTES * big16(status + 8):
            self.counters.malformed += 1
        elif big32(status + 58) != stream.source or past(listing.through, stream.last) > c.MAX_AHEAD:
            self.counters.snapshots_refused += 1
        elif past(listing.through, listing.floor) < 0:
            self.counters.snapshots_too_old += 1
        elif length and not self.listings.is_named(instrument, status + 10, length):
            self.counters.snapshots_refused += 1  # the id came from another source's catalog
            self.sync.forget(instrument, False)
        else:
            listing.confirmed = True
            self.sync.catalog_wanted |= stream.needs_catalog
            stream.needs_catalog = False
            self.failures = 0
            return True
        self.failures += 1
        return False
