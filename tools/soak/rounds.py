"""The rounds of a soak run. In each, the venues trade under faults and strikes, and then stand still until all heals.

In the first third anything may be killed, in the second nothing, and in the last only workers and the NATS server.
"""

import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from itertools import product
from pathlib import Path

import psutil

import fh
from fh.config import loader
from fh.process import gauge
from fh.sim.host import Host
from fh.sim.vendors import all_faults, build_venues
from fh.sim.venue import Plan
from tools.soak.account_transcript import AccountTranscript
from tools.soak.deployment import ACCOUNT, ACCOUNT_FEED, Deployment
from tools.soak.growth import Growth, usage_of
from tools.soak.history import History
from tools.soak.readers import Readers
from tools.soak.reloads import Reloads
from tools.soak.replay import check_replay
from tools.soak.strikes import Strikes
from tools.soak.tally import Tally
from tools.soak.transcript import Transcript

RATE, TURN_SECONDS = 150, 0.01
ACCOUNT_ACTIVITY = 0.003  # low, since the latest 16,000 fills are kept, and their memory would hide a leak
ROUND_SECONDS, MIN_ROUNDS = 30, 9
MEAN_PAUSE = 2.5  # between strikes
LONG_FREEZE, SHORT_FREEZE = 4, 1.5  # a supervisor kills a worker that is frozen for 3 s
QUEUE_CHANCE, LATE_CHANCE, SLOW_CHANCE = 0.05, 0.005, 0.0005  # in each turn
HEALING_SECONDS = 200  # the longest that the simulation allows any source
RECORDER_SECONDS = 1.25  # for it to begin a new part after a hole


class Soak:
    def __init__(self, config: Path, seed: int, tally: Tally, resources: ExitStack) -> None:
        self._tally, self._rng = tally, random.Random(seed)
        plan = Plan(seed, RATE, tuple(all_faults()))
        self._host = resources.enter_context(Host(build_venues(loader.load(config), plan)))
        self._venues = venues = {feed: venue for venue in self._host.venues for feed in venue.feeds}
        for venue in self._host.venues:
            venue.inject = partial(self._inject, venue.inject)
        venues[ACCOUNT_FEED].gateway(ACCOUNT_FEED).broker.activity = ACCOUNT_ACTIVITY
        self._history = history = History(venues)
        self._deployment = deployment = Deployment(config, tally, resources)
        self._transcript = Transcript(deployment.origin, config.parent)
        self._account_transcript = AccountTranscript(ACCOUNT_FEED, deployment.origin.accounts(ACCOUNT_FEED)[ACCOUNT])
        self._readers = [Readers(host, market, venues, history, tally) for host, market in deployment.hosts.items()]
        self._strikes = resources.enter_context(closing(Strikes(deployment, venues, self._rng, tally)))
        self._reloads = resources.enter_context(closing(Reloads(config, deployment.origin.name, tally)))
        self._growth = Growth(tally)
        self._laps: Counter[tuple[str, str]] = Counter()
        self._given_up: set[str] = set()  # problems that did not heal, for which later rounds do not wait

    def run(self, seconds: float) -> None:
        """No round begins after `seconds`."""
        self._heal()
        began, last_third = time.monotonic(), 0
        while (third := int(3 * (time.monotonic() - began) / seconds)) < 3:
            if third and not last_third:
                self._sample_usage()
            self._trade(min(ROUND_SECONDS, seconds / MIN_ROUNDS), last_third := third)
            healing = self._heal()
            if third:
                self._sample_usage()
            self._count_laps()
            self._tally.counts["rounds"] += 1
            own, wrong = usage_of(psutil.Process()), self._tally.failures.total()
            self._tally.peak("MiB of the soak's own", own.mib)
            minute = (time.monotonic() - began) / 60
            self._tally.say(
                f"minute {minute:.1f}: healing took {healing:.1f} s; {wrong} wrong so far; the soak has {own}"
            )
        self._growth.check(self._deployment.services)
        with self._tally.going_on("stopping"):
            self._deployment.stop()
        self._deployment.check_logs()

    def check_replay(self) -> None:
        for name in self._venues:
            excuses = [ts for feed, ts in self._strikes.excuses if feed in (name, None)]
            with self._tally.going_on("a replay"):
                check_replay(self._deployment.tape, name, self._transcript, excuses, self._tally)
        with self._tally.going_on("a replay"):
            self._account_transcript.check_replay(self._deployment.tape, self._tally)

    def _sample_usage(self) -> None:
        self._growth.sample({role: each for role, each in self._deployment.processes().items() if role != "server"})

    def _trade(self, seconds: float, third: int) -> None:
        rng, is_calm, ends_at = self._rng, third == 1, time.monotonic() + seconds
        kill = partial(self._strikes.kill, spares_services=third == 2)
        freeze = partial(self._strikes.freeze, SHORT_FREEZE if is_calm else LONG_FREEZE)
        edits = [partial(self._reloads.edit, may_restart=harsh and not is_calm) for harsh in (False, True)]
        self._set_trading(True)
        self._wait_for_recorder()  # a hole begins at the last record before it, which must follow the checkpoint
        strike_at = time.monotonic()
        overload_at = rng.uniform(strike_at, (strike_at + ends_at) / 2)
        while (now := time.monotonic()) < ends_at:
            self._turn()
            if now >= overload_at and self._strikes.overload():
                overload_at = ends_at
            if now >= strike_at:
                strike_at = now + rng.expovariate(1 / MEAN_PAUSE)
                rng.choices([kill, freeze, *edits], (0 if is_calm else 3, 3, 0.5, 1.5))[0]()
        self._tally.counts["seconds under faults"] += round(seconds)

    def _heal(self) -> float:
        """Returns how long it took."""
        self._set_trading(False)
        began = time.monotonic()
        problems = self._wait_for(self._problems)
        seconds = time.monotonic() - began
        problems = problems or self._wait_for_recorder() or self._wait_for(self._take_checkpoint)
        reasons = partial(self._reasons, problems)
        self._tally.check("healings", not problems, f"after {HEALING_SECONDS} s, {problems[:10]}", reasons)
        self._tally.peak("seconds to heal", seconds)
        self._given_up.update(problems)
        for venue in self._host.venues:
            self._tally.check("clients that kept to the protocol", not venue.violations, str(venue.violations))
            venue.violations.clear()
        for readers in self._readers:
            with self._tally.going_on("a reader"):
                readers.read_queues()
                readers.attach_late()
        return seconds

    def _wait_for(self, find_problems: Callable[[], list[str]]) -> list[str]:
        deadline = time.monotonic() + HEALING_SECONDS
        while True:
            for _ in range(10):
                self._turn()
            problems = ["a reader raises an exception"]
            with self._tally.going_on("a reader"):
                problems = find_problems()
            problems = [problem for problem in problems if problem not in self._given_up]
            if not problems or time.monotonic() > deadline:
                return problems

    def _wait_for_recorder(self) -> list[str]:
        return self._wait_for(partial(self._unrecorded, time.monotonic() + RECORDER_SECONDS))

    def _problems(self) -> list[str]:
        found = [] if self._reloads.restore() and self._strikes.are_over else ["a strike or a reload is not over"]
        found += [line for readers in self._readers for line in readers.problems()]
        return [problem for problem in found if problem not in self._given_up]

    def _count_laps(self) -> None:
        """A gauge counts from its process's start."""
        for feed, role in product(self._venues, ("recorder", "relay")):
            if reading := gauge.read(self._deployment.origin.name, feed, role):
                self._tally.counts[f"{role}s lapped"] += max(reading.laps - self._laps[feed, role], 0)
                self._laps[feed, role] = reading.laps

    def _unrecorded(self, until: float) -> list[str]:
        readings = {feed: gauge.read(self._deployment.origin.name, feed, "recorder") for feed in self._venues}
        return [
            f"the recorder has not caught up with {feed}"
            for feed, reading in readings.items()
            if not (reading and reading.is_up and time.monotonic() - reading.lag_seconds >= until)
        ]

    def _take_checkpoint(self) -> list[str]:
        if problems := self._problems():
            return problems
        try:
            self._transcript.checkpoint({feed: list(venue.expected(feed)) for feed, venue in self._venues.items()})
            self._account_transcript.checkpoint()
        except fh.NotLive as error:
            return [str(error)]
        return []

    def _reasons(self, problems: list[str]) -> dict[str, object]:
        hosts = self._deployment.hosts.items()
        return {"problems": problems} | {
            f"{host} {name}": str(market[name].why()) for host, market in hosts for name in market
        }

    def _turn(self) -> None:
        began = time.monotonic()
        self._history.clock.tick()
        self._host.turn()
        self._strikes.turn()
        self._reloads.turn()
        with self._tally.going_on("a reader"):
            self._transcript.read()
            self._account_transcript.read()
        for readers in self._readers:
            with self._tally.going_on("a reader"):
                readers.read()
                if self._rng.random() < QUEUE_CHANCE:
                    readers.read_queues()
                if self._rng.random() < LATE_CHANCE:
                    readers.attach_late()
                if self._rng.random() < SLOW_CHANCE:
                    readers.read_slowly()
        self._tally.peak("seconds for one turn of the soak", time.monotonic() - began)
        time.sleep(TURN_SECONDS)

    def _set_trading(self, trading: bool) -> None:
        for venue in self._host.venues:
            venue.trading = trading

    def _inject(self, inject: Callable[[str, float], None], fault: str, now: float) -> None:
        self._tally.note("venues' faults", fault)
        inject(fault, now)
