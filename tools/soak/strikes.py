"""Kills, freezes and overload. A strike is a generator, which yields the seconds until its next step."""

import itertools
import random
import time
from collections.abc import Generator
from contextlib import suppress

import psutil

import fh
from fh.sim.venue import Venue
from tools.soak.deployment import Deployment
from tools.soak.tally import Tally

FLOOD_MESSAGES = 200  # more, in each turn of the venue
CHOKES, CHOKE_SECONDS, BREATH_SECONDS = 8, 0.5, 0.05

Strike = Generator[float, None, None]


class Strikes:
    def __init__(self, deployment: Deployment, venues: dict[str, Venue], rng: random.Random, tally: Tally) -> None:
        self.excuses: list[tuple[str | None, int]] = []  # when the recorder could lose a feed's records, or all feeds'
        self._deployment, self._venues, self._rng, self._tally = deployment, venues, rng, tally
        self._under_way: dict[str, tuple[float, Strike]] = {}  # by victim
        self._flooded = itertools.cycle(venues)
        self._frozen_in_floods = itertools.cycle(("recorder", "relay", "server"))

    @property
    def are_over(self) -> bool:
        return not self._under_way

    def kill(self, *, spares_services: bool) -> None:
        """There are few services and many workers, so each kind gets half of the kills."""
        wants_service = not spares_services and self._rng.random() < 0.5
        if victims := [victim for victim in self._unstruck() if (victim in self._deployment.services) == wants_service]:
            victim = self._rng.choice(victims)
            self._begin(victim, self._kill(victim))

    def freeze(self, longest: float) -> None:
        if victims := self._unstruck():
            victim = self._rng.choice(victims)
            self._begin(victim, self._freeze(victim, self._rng.uniform(0.1, longest)))

    def overload(self) -> bool:
        """Flood the next feed while its writer is short of CPU and one that reads it is frozen. False if it cannot."""
        feed, unstruck = next(self._flooded), self._unstruck()
        writers = [role for role in (f"origin {feed}/receiver", f"origin {feed}/session") if role in unstruck]
        if not writers or not self.are_over:
            return False
        self._begin(writers[0], self._overload(writers[0], feed))
        if (reader := next(self._frozen_in_floods)) in unstruck:
            self._begin(reader, self._freeze(reader, CHOKES * CHOKE_SECONDS))
        return True

    def turn(self) -> None:
        for victim, (at, strike) in list(self._under_way.items()):
            if time.monotonic() >= at:
                self._begin(victim, strike)
        for role in self._deployment.units.keys() - self._under_way.keys():
            self._deployment.revive(role)

    def close(self) -> None:
        for _, strike in self._under_way.values():
            with suppress(psutil.NoSuchProcess):
                strike.close()

    def _begin(self, victim: str, strike: Strike) -> None:
        """Or carry on."""
        self._under_way.pop(victim, None)
        with suppress(StopIteration, psutil.NoSuchProcess):
            seconds = next(strike)
            self._under_way[victim] = time.monotonic() + seconds, strike

    def _unstruck(self) -> list[str]:
        return [victim for victim in self._deployment.processes() if victim not in self._under_way]

    def _strike_at(self, victim: str, kind: str, detail: str = "") -> psutil.Process:
        if (process := self._deployment.processes().get(victim)) is None:
            raise psutil.NoSuchProcess(0)
        self._tally.note(kind, f"{victim} (pid {process.pid}){detail}")
        if victim == "recorder":
            self.excuses.append((None, time.time_ns()))
        return process

    def _kill(self, victim: str) -> Strike:
        process = self._strike_at(victim, "kills")
        if unit := self._deployment.units.get(victim):
            unit.kill()
            yield self._rng.uniform(0.1, 2)
            unit.start()
        else:
            process.kill()

    def _freeze(self, victim: str, seconds: float) -> Strike:
        process = self._strike_at(victim, "freezes", f" for {seconds:.1f} s")
        process.suspend()
        try:
            yield seconds
        finally:
            process.resume()

    def _overload(self, victim: str, name: str) -> Strike:
        """No simulator can outrun a writer, so the writer runs only until each next sign of life."""
        process, venue, feed = self._strike_at(victim, "floods"), self._venues[name], self._deployment.origin[name]
        self.excuses.append((name, time.time_ns()))
        due, header = venue.due, feed._current().segment.header
        venue.due = lambda now: due(now) + FLOOD_MESSAGES * venue.trading
        try:
            for _ in range(CHOKES):
                process.suspend()
                if (why := feed.why()) and why.reason == fh.Reason.OVERLOADED:
                    self._tally.note("writers seen overloaded", victim)
                yield CHOKE_SECONDS
                signs, deadline = header[["heartbeat", "progress"]].item(), time.monotonic() + BREATH_SECONDS
                process.resume()
                while header[["heartbeat", "progress"]].item() == signs and time.monotonic() < deadline:
                    pass
        finally:
            del venue.due
            process.resume()
