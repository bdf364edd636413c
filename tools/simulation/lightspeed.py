"""Lightspeed's session against a Book Engine of seeded manners and faults.

Beyond the four checks, a status row that is not marked `partial` must have every trade since a subscription.
"""

import random
from collections import Counter
from collections.abc import Callable

from msgspec.structs import replace

from fh.book.publisher import Publisher
from fh.config.settings import Address, Secret
from fh.enums import Reason
from fh.lightspeed.session import LightspeedSession
from fh.lightspeed.settings import LightspeedFeed
from fh.sim.lightspeed.listing import Listing
from fh.sim.lightspeed.venue import LightspeedVenue
from fh.sim.pacing import Manners
from tools.simulation.reconnecting import ReconnectingSimulation, choose_capacities, choose_pace, choose_plan
from tools.simulation.sessions import FEED

SYMBOLS = ("AAPL@INET", "AMZN@INET", "AAPL@ARCA", "MSFT@INET")


class Simulation(ReconnectingSimulation):
    HEALING_SECONDS = 150
    MAX_DIALS = 40
    MAX_REQUESTS = 100

    settings: LightspeedFeed
    venue: LightspeedVenue

    def __init__(self, seed: int) -> None:
        rng = random.Random(seed)
        capacities = choose_capacities(rng)
        settings = LightspeedFeed(
            address=Address("127.0.0.1", 1),
            user=Secret("trader"),
            password=Secret("secret"),
            symbols=SYMBOLS,
            imbalances=rng.choice(((), ("INET", "ARCA"))),
            **capacities,
        )
        manners = Manners(snapshot_seconds=rng.choice((0, 0, 0.2, 8)), **choose_pace(rng))
        venue = LightspeedVenue({FEED: settings}, choose_plan(rng, list(LightspeedVenue.FAULTS)), manners)
        venue.errors_name_symbols = rng.random() < 0.5
        super().__init__(seed, rng, settings, venue)
        self.engine = venue.engines[settings.address]
        self._timed_out: set[str] = set()

    def make_sessions(self, publisher: Publisher) -> list[LightspeedSession]:
        return [LightspeedSession(replace(self.settings, symbols=tuple(self.symbols)), publisher, lambda: self.now)]

    def disturbances(self) -> list[Callable[[], object]]:
        own = [self.refuse_symbol, self.ignore_symbol, self.spoil_symbol, self.take_line_down, self.take_line_down]
        return [*super().disturbances(), *own, self.refuse_logins, self.answer_only_errors]

    def step(self) -> None:
        super().step()
        self._timed_out.update(symbol for symbol, reason in self.reasons.items() if reason == Reason.NO_DATA)

    def is_excused(self, symbol: str, reason: Reason) -> bool:
        """A subscription that was only slow is answered twice, once it has been retried."""
        if reason == Reason.RESUBSCRIBING and self._timed_out:
            return True
        return (reason == Reason.DUPLICATE_ORDER and symbol in self._timed_out) or super().is_excused(symbol, reason)

    def unhealed(self) -> list[str]:
        return super().unhealed() or [
            f"{symbol} has missed trades" for symbol in self.symbols if self._is_short(symbol)
        ]

    def refuse_symbol(self) -> None:
        listing = self._choose_listing()
        listing.refused_until = self.spell(listing.symbol)
        self.cut()

    def ignore_symbol(self) -> None:
        listing = self._choose_listing()
        listing.ignored_until = self.spell(listing.symbol)
        self.cut()

    def spoil_symbol(self) -> None:
        listing = self._choose_listing()
        listing.spoilt_until = self.spell(listing.symbol)

    def take_line_down(self) -> None:
        listing = self._choose_listing()
        self.venue.take_line_down(self.engine, listing, self.now, self.spell(listing.symbol) - self.now)

    def refuse_logins(self) -> None:
        if self.live_since:  # credentials that have never worked are not tried again
            self.engine.refuses_until = self.spell(None)
            self.cut()

    def answer_only_errors(self) -> None:
        self.engine.breaks_next = True
        self.cut()

    def _choose_listing(self) -> Listing:
        return self.engine.listings[self.rng.choice(self.symbols)]

    def _is_short(self, symbol: str) -> bool:
        status, listing = self.feed.book(symbol).status(), self.engine.listings[symbol]
        before = listing.flow.book.volume - int(status["volume"])
        return not status["partial"] and before not in listing.volumes_at_subscription


def run(seed: int) -> Counter[str]:
    return Simulation(seed).run()
