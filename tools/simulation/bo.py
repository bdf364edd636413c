"""BO's session against an MDAS and two FLBS of seeded manners and faults.

Beyond the four checks, every status row must end with the venue's tick. BO marks no end to a snapshot, so no server
here stops for `snapshot_pause` in the middle of one: that does show part of a book as live.
"""

import itertools
import random
from collections import Counter
from collections.abc import Callable

from msgspec.structs import replace

from fh.bo import wire
from fh.bo.session import BoSession
from fh.bo.settings import BoFeed
from fh.book.publisher import Publisher
from fh.config.settings import Address, Secret
from fh.enums import Reason
from fh.sim.bo.listing import Listing
from fh.sim.bo.venue import ALWAYS_LISTED, BoManners, BoVenue
from tools.simulation.reconnecting import ReconnectingSimulation, choose_capacities, choose_pace, choose_plan
from tools.simulation.sessions import FEED


class Simulation(ReconnectingSimulation):
    HEALING_SECONDS = 150
    MAX_DIALS = 80
    MAX_REQUESTS = 120

    settings: BoFeed
    venue: BoVenue
    session: BoSession

    def __init__(self, seed: int) -> None:
        rng = random.Random(seed)
        addresses = (Address("127.0.0.1", port) for port in itertools.count(1))
        settings = BoFeed(
            address=next(addresses),
            account=1,
            user="BOU1",
            key=Secret("2"),
            symbols=ALWAYS_LISTED,
            byte_order=rng.choice(("little", "big")),
            resync_on_jump=rng.random() < 0.5,
            snapshot_pause=0.15,
            snapshot_limit=0.3,
            **choose_capacities(rng),
        )
        pace = choose_pace(rng)
        manners = BoManners(
            numbers_per_symbol=rng.random() < 0.5,
            instrument_letter=rng.choice((b"Q", b"Y")),
            snapshot_seconds=0.6 if pace["resting"] == 100 else 0,  # longer than the limit
            **pace,
        )
        plan = choose_plan(rng, list(BoVenue.FAULTS))
        super().__init__(seed, rng, settings, BoVenue({FEED: settings}, plan, manners, addresses.__next__))
        self.exchange = self.venue.exchanges[settings.address]

    def make_sessions(self, publisher: Publisher) -> list[BoSession]:
        settings = replace(self.settings, symbols=tuple(self.symbols))
        return [BoSession(settings, publisher, lambda: int(self.now * 1e9))]

    def needs_short_steps(self) -> bool:
        return self.session.is_timing_snapshots

    def disturbances(self) -> list[Callable[[], object]]:
        own = [self.refuse_logons, self.refuse_logons, self.unlist, self.spoil, self.add_far_ask, self.change_tick]
        return [*super().disturbances(), *own]

    def is_excused(self, symbol: str, reason: Reason) -> bool:
        """The first level of an empty book cannot be told from the start of a late snapshot."""
        return (reason == Reason.STARTING and self.was_empty(symbol)) or super().is_excused(symbol, reason)

    def unhealed(self) -> list[str]:
        return super().unhealed() or [
            f"{listing.symbol} has an old tick"
            for listing in self.exchange.listings.values()
            if listing.symbol in self.symbols and self.feed.book(listing.symbol).status()["tick_size"] != listing.tick
        ]

    def stall(self) -> None:
        if not self.venue.manners.snapshot_seconds:
            super().stall()

    def refuse_logons(self) -> None:
        """One FLBS may refuse for good, since the other still serves."""
        server = self.rng.choice((None, *self.exchange.book_servers))
        if server or self.live_since:  # credentials that have never worked are not tried again
            for_good = server == self.exchange.book_servers[1] and self.rng.random() < 0.5
            until = float("inf") if for_good else self.spell(None)
            self.exchange.refusing[server] = (self.rng.choice(list(wire.REJECTS)), until)
            self.cut()

    def unlist(self) -> None:
        """It comes back unannounced."""
        listing = self.exchange.listings[self.rng.choice((1, 2))]
        listing.unlisted_until = self.spell(listing.symbol)
        self.cut()

    def spoil(self) -> None:
        listing = self._choose_listing()
        listing.spoilt_until = self.spell(listing.symbol)

    def add_far_ask(self) -> None:
        listing = self._choose_listing()
        listing.far_ask_until = self.spell(listing.symbol)
        self.venue.broadcast(self.exchange, listing, listing.catch_up(self.now), self.now)

    def change_tick(self) -> None:
        listing = self._choose_listing()
        listing.tick = listing.tick // 2 or 1
        for client in self.exchange.clients:
            client.send(listing.description(wire.UPDATE), self.now)

    def _choose_listing(self) -> Listing:
        return self.rng.choice(list(self.exchange.listings.values()))


def run(seed: int) -> Counter[str]:
    return Simulation(seed).run()
