"""One simulated multicast server, which sends its blocks on two lines."""

import random
from collections.abc import Callable
from typing import NamedTuple

from fh.citrius.settings import Channel, CitriusFeed
from fh.citrius.wire import messages as m
from fh.enums import GapOrigin, SystemEvent
from fh.option_names import root_of
from fh.sim.citrius.line import Line
from fh.sim.citrius.listings import DepthListing, Fields, Listing, new_listing
from fh.sim.citrius.manners import Manners, spell

HEARTBEAT_SECONDS = 0.1  # far more often than the vendor's, so that a demo or a test settles quickly
DELETE_FIRST = {ours: theirs for theirs, ours in m.DELETE_FIRST.items()}
DAY_NS = 86_400 * 10**9


class Snapshot(NamedTuple):
    status: Fields
    entries: list[Fields]


class SimChannel:
    def __init__(
        self,
        feed_id: int,
        settings: CitriusFeed,
        addresses: Channel,
        symbols: list[str],
        rng: random.Random,
        manners: Manners,
    ) -> None:
        self.feed_id = feed_id
        self.settings = settings
        self.addresses = addresses
        self.manners = manners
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
            self.ts += 1  # no two messages have one time
            self._emit(listing.step(self.ts), listing)
        self._flush(now)
        if now - self._sent_at >= HEARTBEAT_SECONDS:
            is_last = self.manners.heartbeat_is_last or self.settings.wire.heartbeat_number == "last"
            heartbeat = m.pack_block(
                self.source, self.seq + (not is_last), self.ts, [m.HEARTBEAT.pack()], m.Transmission.UNSEQUENCED
            )
            for line in self.lines:
                line.send(heartbeat, now)
            self._sent_at = now

    def set_time(self, now: float) -> None:
        self.ts = max(self.ts, int(now * 1e9) + self._days_skipped * DAY_NS)

    def snapshot(self, listing: Listing) -> Snapshot:
        status = {
            "symbol": spell(listing.symbol, unpadded=self.manners.unpadded_by_server),
            "feed_id": self.feed_id,
            "source": self.source,
            "seq": {"last": self.seq, "next": self.seq + 1, "book": listing.seq}[self.settings.wire.snapshot_number],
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
                listing.volume = 0
        self._start()
        for listing in self.listings if self.settings.book_server is None else ():
            self.clear_book(listing)  # nothing else could tell a client what rests

    def next_day(self, now: float) -> None:
        """The server ends, and starts tomorrow with a smaller identifier and empty books."""
        self._emit(m.END.pack())
        self._flush(now)
        self._days_skipped += 1
        self.set_time(now)
        self.source -= self._rng.randrange(2000, 100_000)
        self.listings = [self._new_listing(self._tomorrows(listing.symbol), self._rng) for listing in self.listings]
        self._start()

    def close_market(self) -> None:
        self._emit(m.SYSTEM.pack(event=SystemEvent.END_OF_MARKET_HOURS))

    def list_symbol(self, symbol: str) -> None:
        self.listings.append(self._new_listing(symbol, self._rng))
        self._describe(self.listings[-1])

    def clear_book(self, listing: Listing) -> None:
        listing.clear()
        self._emit(m.CLEAR.pack(book_id=listing.book_id, exchange_ts=self.ts), listing)

    def damage_book(self, listing: Listing) -> None:
        if isinstance(listing, DepthListing):
            self._emit(listing.impossible_message(self.ts), listing)

    def lose_upstream(self) -> None:
        """The books move by messages that no client gets; it is only told so."""
        hit = self._rng.choices(self.listings, k=5)
        for listing in hit:
            listing.step(self.ts)
        self._emit(m.GAP.pack(first=self.seq, count=len(hit), origin=GapOrigin.EXCHANGE, feed_id=self.feed_id), *hit)

    def _tomorrows(self, symbol: str) -> str:
        if not (self.manners.series_expire and root_of(symbol)):
            return symbol
        return f"{symbol[:-15]}{int(symbol[-15:-9]) + 1}{symbol[-9:]}"

    def _new_listing(self, symbol: str, rng: random.Random) -> Listing:
        return new_listing(symbol, rng.getrandbits(63) + 1, self.settings.format, rng, self.manners)

    def _start(self) -> None:
        self.seq = 0
        self._emit(m.START.pack(), *self.listings)
        for listing in self.listings:
            self._describe(listing)

    def _describe(self, listing: Listing) -> None:
        layout = m.OPTION if self.settings.instrument == "options" else m.SYMBOL
        symbol = spell(listing.symbol, unpadded=self.manners.unpadded_on_lines)
        self._emit(layout.pack(symbol=symbol, book_id=listing.book_id, feed_id=self.feed_id), listing)

    def _emit(self, message: bytes, *changed: Listing) -> None:
        self.seq += 1
        if self.settings.wire.order_types == "delete-first":
            message = bytes([DELETE_FIRST.get(message[0], message[0])]) + message[1:]
        self._unsent.append(message)
        for listing in changed:
            listing.seq = self.seq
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
