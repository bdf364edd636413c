"""What the simulations of BO and Lightspeed share. In both, a damaged book needs a new connection."""

import random
from collections.abc import Callable, Sequence
from typing import Any

from fh.enums import Reason
from fh.sim.pacing import PacedPeer
from fh.sim.venue import Plan, Venue
from tools.simulation.sessions import SessionSimulation

DAMAGE = {Reason.MALFORMED, Reason.UNKNOWN_ORDER, Reason.DUPLICATE_ORDER}
SPELLS = (2, 15, 70)  # how long a lasting fault may last, in seconds


def choose_capacities(rng: random.Random) -> dict[str, Any]:
    """With room for three symbols, a fourth takes a renewal of the segment."""
    room = {"max_instruments": rng.choice((3, 32)), "depth": rng.choice((1, 3, 10))}
    return room | {"max_orders": 1024, "max_levels": 1024, "event_ring": 4096, "update_ring": 512}


def choose_pace(rng: random.Random) -> dict[str, Any]:
    return {
        "resting": rng.choice((1, 4, 4, 4, 8)) if rng.random() < 0.98 else 100,
        "answer_seconds": rng.choice((0, 0, 0, 0, 0.3, 2.5)),
        "heartbeat_seconds": rng.choice((4, 15)),
    }


def choose_plan(rng: random.Random, faults: Sequence[str]) -> Plan:
    chosen = tuple(fault for fault in faults if rng.random() < 0.5)
    return Plan(rng.getrandbits(32), rng.choice((2, 6)), chosen, rng.choice((4, 15)))


class ReconnectingSimulation(SessionSimulation):
    def __init__(self, seed: int, rng: random.Random, settings: Any, venue: Venue) -> None:
        super().__init__(seed, rng, settings, venue)
        self.symbols = settings.symbols[:3]
        self._reloaded_at = self._late_until = 0.0

    def step(self) -> None:
        super().step()
        if isinstance(peer := self.wires[0].peer, PacedPeer) and peer.busy_until > self.now + self.settings.max_delay:
            self._late_until = peer.busy_until  # news is queued behind slow snapshots

    def disturbances(self) -> list[Callable[[], object]]:
        return [*super().disturbances(), self.reload, self.reload, self.lag]

    def is_excused(self, symbol: str, reason: Reason) -> bool:
        if reason == Reason.UNLISTED:
            return symbol not in self.symbols
        if reason == Reason.DELAYED and self.now <= self._late_until + self.GRACE_SECONDS:
            return True
        if reason == Reason.RESUBSCRIBING:  # for another book, or for a symbol that a reload has brought
            return bool(DAMAGE & set(self.reasons.values())) or self.now < self._reloaded_at + 15
        return super().is_excused(symbol, reason)

    def spell(self, symbol: str | None) -> float:
        """When a lasting fault will end."""
        until = self.now + self.rng.choice(SPELLS)
        self.note_fault(symbol, until)
        return until

    def restart(self) -> None:
        super().restart()
        self._reloaded_at = self.now

    def reload(self) -> None:
        self.symbols = self.rng.sample(self.settings.symbols, self.rng.randint(1, 3))
        self._reloaded_at = self.changed_at = self.now
        self.session.set_symbols(self.symbols)
        self.check()

    def lag(self) -> None:
        if isinstance(peer := self.wires[0].peer, PacedPeer):
            peer.lag, peer.lags_until = 8, self.now + 15
            self.note_fault(None, max(peer.busy_until, peer.lags_until + peer.lag))
