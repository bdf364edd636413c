"""One simulated multicast server, and the two lines that carry its blocks."""

import heapq
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fh.citrius import messages as m
from fh.citrius.settings import Channel, CitriusFeed
from fh.enums import GapOrigin
from fh.settings import Address
from fh.sim.citrius.listings import DepthListing, Fields, Listing, new_listing

HEARTBEAT_SECONDS = 0.1  # far more often than the vendor's, so that a demo or a test settles quickly
DAY_NS = 86_400 * 10**9


class Snapshot(NamedTuple):
    status: Fields
    entries: list[Fields]


class Line:
    """A network path. Its faults are the public attributes."""

    def __init__(self, address: Address, rng: random.Random) -> None:
        self.address = address
        self.loss = self.duplication = self.reordering = self.damage = 0.0  # the chance, for each datagram
        self.dead_until = self.slow_until = 0.0
        self.delay = 0.0  # while slow
        self._rng = rng
        self._flying: list[tuple[float, int, bytes]] = []
        self._sent = 0
        self._clear_at = 0.0

    def send(self, datagram: bytes, now: float) -> None:
        chance = self._rng.random
        if now < self.dead_until or chance() < self.loss:
            return
        if chance() < self.damage:
            datagram = datagram[: self._rng.randrange(len(datagram))]
        self._clear_at = max(self._clear_at, now + (self.delay if now < self.slow_until else 0))
        for _ in range(1 + (chance() < self.duplication)):
            self._sent += 1
            late = 0.003 * chance() if chance() < self.reordering else 0
            heapq.heappush(self._flying, (self._clear_at + late, self._sent, datagram))

    def arrivals(self, now: float) -> Iterator[tuple[Address, bytes]]:
        while self._flying and self._flying[0][0] <= now:
            yield self.address, heapq.heappop(self._flying)[2]


class SimChannel:
    def __init__(
        self, feed_id: int, settings: CitriusFeed, addresses: Channel, symbols: list[str], rng: random.Random
    ) -> None:
        self.feed_id = feed_id
        self.settings = settings
        self.addresses = addresses
        self.lines = [Line(address, rng) for address in (addresses.a, addresses.b) if address]
        self.source = rng.randrange(10_000_000, 20_000_000)
        self.seq = 0  # of the last message
        self.ts = 0
        self.listings = [self._new_listing(symbol, rng) for symbol in symbols]
        self.on_message: Callable[[Listing], object] = lambda _listing: None  # for a checker: it changed at `seq`
        self._rng = rng
        self._unsent: list[bytes] = []
        self._sent_at = 0.0
        self._days_skipped = 0

    def advance(self, count: int, now: float) -> None:
        self.set_time(now)
        if self.seq == 0:
            self._start()
        for _ in range(count if self.listings else 0):
            listing = self._rng.choice(self.listings)
            self._emit(listing.step(self.ts), listing)
        self._flush(now)
        if now - self._sent_at >= HEARTBEAT_SECONDS:
            heartbeat = m.pack_block(
                self.source, self.seq + 1, self.ts, [m.HEARTBEAT.pack()], m.Transmission.UNSEQUENCED
            )
            for line in self.lines:
                line.send(heartbeat, now)
            self._sent_at = now

    def set_time(self, now: float) -> None:
        self.ts = int(now * 1e9) + self._days_skipped * DAY_NS

    def snapshot(self, listing: Listing) -> Snapshot:
        status = {
            "symbol": listing.symbol,
            "feed_id": self.feed_id,
            "source": self.source,
            "seq": self.seq,
            "volume": listing.volume,
            "trading_status": listing.trading_status,
        }
        return Snapshot(status, listing.entries())

    # Things that happen to a venue

    def fail_over(self, now: float) -> None:
        """A standby takes over, counting from 1, with the same books under new ids."""
        self._flush(now)
        self.source += self._rng.randrange(1, 1000)
        ids = [listing.book_id for listing in self.listings]
        for listing, book_id in zip(self.listings, self._rng.sample(ids, len(ids)), strict=True):
            listing.book_id = book_id
            if self.settings.book_server is None:
                listing.clear()  # nothing could tell a client what rests
                listing.volume = 0
        self._start()

    def next_day(self, now: float) -> None:
        """The server ends, and starts tomorrow with a smaller identifier and empty books."""
        self._emit(m.END.pack())
        self._flush(now)
        self._days_skipped += 1
        self.set_time(now)
        self.source -= self._rng.randrange(2000, 100_000)
        self.listings = [self._new_listing(listing.symbol, self._rng) for listing in self.listings]
        self._start()

    def list_symbol(self, symbol: str) -> None:
        self.listings.append(self._new_listing(symbol, self._rng))
        self._describe(self.listings[-1])

    def clear_book(self) -> None:
        listing = self._rng.choice(self.listings)
        listing.clear()
        self._emit(m.CLEAR.pack(book_id=listing.book_id, exchange_ts=self.ts), listing)

    def damage_book(self) -> None:
        listing = self._rng.choice(self.listings)
        if isinstance(listing, DepthListing):
            self._emit(listing.impossible_message(self.ts), listing)

    def lose_upstream(self) -> None:
        """The books move by messages that no client gets; it is only told so."""
        hit = self._rng.choices(self.listings, k=5)
        for listing in hit:
            listing.step(self.ts)
        self._emit(m.GAP.pack(first=self.seq, count=len(hit), origin=GapOrigin.EXCHANGE, feed_id=self.feed_id), *hit)

    def _new_listing(self, symbol: str, rng: random.Random) -> Listing:
        return new_listing(symbol, rng.getrandbits(63) + 1, self.settings.format, rng)

    def _start(self) -> None:
        self.seq = 0
        self._emit(m.START.pack(), *self.listings)
        for listing in self.listings:
            self._describe(listing)

    def _describe(self, listing: Listing) -> None:
        layout = m.OPTION if self.settings.instrument == "options" else m.SYMBOL
        self._emit(layout.pack(symbol=listing.symbol, book_id=listing.book_id, feed_id=self.feed_id), listing)

    def _emit(self, message: bytes, *changed: Listing) -> None:
        self.seq += 1
        self._unsent.append(message)
        for listing in changed:
            self.on_message(listing)

    def _flush(self, now: float) -> None:
        """Each line cuts the messages into blocks in its own way."""
        first = self.seq + 1 - len(self._unsent)
        for line in self.lines:
            start = 0
            while start < len(self._unsent):
                block = self._unsent[start : start + self._rng.randint(1, 12)]
                line.send(m.pack_block(self.source, first + start, self.ts, block), now)
                start += len(block)
                self._sent_at = now
        self._unsent.clear()
