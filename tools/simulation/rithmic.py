"""The Rithmic ticker plant and live bars, with each kind of book, against a gateway whose manners the seed chooses."""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

from fh.book.publisher import Publisher
from fh.config.settings import Secret
from fh.enums import Reason
from fh.rithmic.history.live_bars import LiveBars
from fh.rithmic.settings import RithmicFeed
from fh.rithmic.ticker.session import Ticker
from fh.session.protocol import Session
from fh.sim.check import differences
from fh.sim.rithmic.contract import SimContract
from fh.sim.rithmic.manners import Manners
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Plan
from tools.simulation import WrongBook
from tools.simulation.sessions import FEED, SessionSimulation

BOOKS: Final = ("orders", "levels", "top")
PREVIOUS_PRICES: Final = ("true", "none", "other")
SYMBOLS = (("ESH7@CME", "CLH7@NYMEX"), ("ESH7@CME", "front:NQ@CME"), ("ESH7@CME", "underlying:ESH7@CME"))


def choose_manners(rng: random.Random) -> Manners:
    def coin() -> bool:
        return rng.random() < 0.5

    answer_seconds, row_seconds = rng.choice(((0, 0), (0, 0), (0, 0), (0.1, 0.01), (2.5, 0), (0, 0.5)))
    manners = Manners(
        numbered=coin(),
        wide_sizes=coin(),
        snapshot_number=rng.choice(("own", "last", "next")),
        splits_events=coin(),
        ends_events=coin(),
        stored_book=rng.choice(("whole", "whole", "by side", "batch")),
        answer_seconds=answer_seconds,
        row_seconds=row_seconds,
        answers_heartbeats=rng.random() < 0.75,
        opening_steps=60 if row_seconds else rng.choice((0, 15, 15)),
    )
    if manners.stored_book != "batch":
        manners.stored_book_seconds = rng.choice((0, 0, 2))
    return manners


class RithmicSimulation(SessionSimulation):
    HEALING_SECONDS = 200
    MAX_DIALS = 60
    MAX_REQUESTS = 200

    def __init__(self, seed: int) -> None:
        rng = random.Random(seed)
        manners = choose_manners(rng)
        manners.previous_price = PREVIOUS_PRICES[seed // 3 % 3]
        book = BOOKS[seed % 3]
        symbols = rng.choice(SYMBOLS)
        self.has_few_slots = "front:NQ@CME" in symbols and rng.random() < 0.5  # so a roll needs a new segment
        self.feed_settings = RithmicFeed(
            url="ws://127.0.0.1:1",
            backup_urls=rng.choice(((), ("ws://127.0.0.1:2",))),
            system="Rithmic Test",
            user=Secret("demo"),
            password=Secret("demo"),
            symbols=symbols,
            book=book,
            aggregated_quotes=book != "orders" and seed // 3 % 5 == 2,
            bars=("1d",) if rng.random() < 0.1 else (),
            framing=rng.choice(("prefixed", "bare")),
            first_levels_are_whole=manners.stored_book == "batch",
            audit_interval=rng.choice((4, 60)),
            max_instruments=2 if self.has_few_slots else 8,
            max_orders=1000,
            max_levels=500,
            event_ring=4096,
            update_ring=1024,
        )
        venue = RithmicVenue({FEED: self.feed_settings}, Plan(seed, rate=rng.choice((1, 4))), manners)
        self.gateway = venue.gateway(FEED)
        self.may_evict = True  # a second eviction would be waited out for longer
        self.lag_until = 0.0
        self.was_silenced = False
        super().__init__(seed, rng, self.feed_settings, venue)
        self.faulty_seconds = rng.choices((3, 8, 40), (5, 4, 1))[0]
        self.disturbance_interval = self.faulty_seconds / rng.choice((1, 3, 6))

    def make_sessions(self, publisher: Publisher) -> Sequence[Session]:
        self.ticker = Ticker(self.feed_settings, publisher)
        return [self.ticker, LiveBars(self.ticker)] if self.feed_settings.bars else [self.ticker]

    def disturbances(self) -> list[Callable[[], object]]:
        gateway = self.gateway
        return [
            *super().disturbances(),
            *(partial(self.strike_connection, fault) for fault in ("disconnect", "garbage", "silence")),
            *(
                partial(self.strike_book, fault)
                for fault in (gateway.damage, gateway.tear_batch, gateway.withdraw_depth)
            ),
            lambda: gateway.delete_unknown_order(self.some_contract(), self.now),
            lambda: gateway.inject("unknown", self.now),
            lambda: self.refuse([self.some_contract()]),
            lambda: self.refuse(list(gateway.contracts.values())),
            self.refuse_logins,
            self.evict,
            self.roll,
            self.fall_behind,
        ]

    def is_excused(self, symbol: str, reason: Reason) -> bool:
        if reason == Reason.AUDIT_FAILED:  # no order's update is ever left out
            return False
        if reason == Reason.SILENT and self.was_silenced:  # the timeout runs from the end of any stall
            return self.now <= self.faulty_until[None] + self.feed_settings.timeout + self.GRACE_SECONDS
        if reason == Reason.DELAYED:
            return self.now <= self.lag_until + self.GRACE_SECONDS or super().is_excused(symbol, reason)
        return (self.has_few_slots and reason == Reason.RESUBSCRIBING) or super().is_excused(symbol, reason)

    def unhealed(self) -> list[str]:
        mismatches = self.segment.region("counters")["price_mismatches"][0]
        if mismatches and self.gateway.manners.previous_price != "other":
            raise WrongBook(f"{mismatches} previous prices were disputed, and all were true")
        return differences(self.feed, self.venue.expected(FEED))

    def step(self) -> None:
        if self.now > self.lag_until:
            self.gateway.lag = 0
        super().step()

    # Faults

    def some_contract(self) -> SimContract:
        return self.rng.choice(list(self.gateway.contracts.values()))

    def strike_connection(self, fault: str) -> None:
        self.note_fault(None, self.now + (self.feed_settings.timeout if fault == "silence" else 0))
        self.was_silenced |= fault == "silence"
        self.gateway.inject(fault, self.now)

    def strike_book(self, fault: Callable[[SimContract, float], None]) -> None:
        contract = self.some_contract()
        self.note_fault(contract.name, self.now)
        fault(contract, self.now)

    def refuse(self, contracts: list[SimContract]) -> None:
        """Each is damaged too, so that it has to be asked for."""
        until = self.now + self.rng.choice((1, 10, 100))
        for contract in contracts:
            self.gateway.refused_until[contract.name] = until
            self.note_fault(contract.name, until)
            self.gateway.damage(contract, self.now)

    def refuse_logins(self) -> None:
        if self.ticker.credentials_work:  # or else the wait is that for a wrong password
            until = self.now + self.rng.choice((1, 10, 100))
            self.gateway.refused_until[self.rng.choice(list(self.network.listeners))] = until
            self.note_fault(None, until)
            self.strike_connection("disconnect")

    def evict(self) -> None:
        if self.may_evict:
            self.may_evict = False
            self.strike_connection("forced-logout")

    def roll(self) -> None:
        for front in self.gateway.fronts.values():
            self.note_fault(front.name, self.now)
        self.gateway.inject("roll", self.now)

    def fall_behind(self) -> None:
        self.gateway.lag, self.lag_until = 20, self.now + self.rng.choice((0.5, 5))


def run(seed: int) -> Counter[str]:
    return RithmicSimulation(seed).run()
