"""Every source at once, under `fh run`, with faults, kills, freezes and a slow reader: python -m tools.soak

Each image that is published as live must be a book that the venue has had. Every half minute the faults pause,
and every book must become live and right. Nothing is killed in the middle third, so that a leak would show.
"""

import argparse
import os
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import psutil

import fh
from fh.config import loader
from fh.reader.views import levels
from fh.sim.check import differences
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.host import Host
from fh.sim.market import Expected
from fh.sim.vendors import all_faults, build_venues, demo_config
from fh.sim.venue import Plan
from tests.support.processes import Instance

RATE = 150
ROUND_SECONDS, PATIENCE = 30, 90
DEPTH = 10
MAX_GROWTH_MIB = 8


class Soak:
    def __init__(self, host: Host, instance: Instance, seed: int) -> None:
        self.host, self.instance, self.market = host, instance, instance.market
        self.rng = random.Random(seed)
        self.counts: Counter[str] = Counter()
        self.had: dict[tuple[str, str], set[int]] = defaultdict(set)
        self.cursors = {name: feed.updates() for name, feed in self.market.items()}
        self.slow = [feed.events() for feed in self.market.values()]
        self.thaw_at: dict[psutil.Process, float] = {}
        for venue in host.venues:
            # One action in a turn, so that every book that the venue passes through is remembered.
            venue.due = partial(lambda due, now: min(1, due(now)), venue.due)
            for feed, channels in venue.channels.items() if isinstance(venue, CitriusVenue) else ():
                for channel in channels:  # its blocks end anywhere, so every message counts
                    channel.on_message = partial(lambda feed, listing: self._remember(feed, listing.expected()), feed)

    def trade(self, *, kills: bool) -> None:
        deadline = time.monotonic() + ROUND_SECONDS
        strike_at = 0.0
        while (now := time.monotonic()) < deadline:
            self._turn()
            if now >= strike_at:
                strike_at = now + self.rng.expovariate(1 / 6)
                self._strike(kills, now)

    def settle(self) -> None:
        for venue in self.host.venues:
            venue.trading = False
        deadline = time.monotonic() + PATIENCE
        while problems := self._problems():
            if time.monotonic() > deadline:
                raise SystemExit(f"not healed: {problems}\n{self.instance.log[-3000:]}")
            for _ in range(20):
                self._turn()
        self.counts["settled"] += 1
        for venue in self.host.venues:
            venue.trading = True
        for cursor in self.slow if self.counts["settled"] % 5 == 0 else ():
            try:
                cursor.poll()
            except fh.Overrun:
                self.counts["slow reader's overruns"] += 1

    def usage(self) -> dict[int, tuple[float, int]]:
        """Each process's private memory in MiB, and its descriptors."""
        supervisor = psutil.Process(self.instance.process.pid)
        memory = {process: process.memory_info() for process in (supervisor, *supervisor.children())}
        return {p.pid: ((info.rss - info.shared) / 2**20, p.num_fds()) for p, info in memory.items()}

    def _problems(self) -> list[str]:
        found = ["a process is frozen"] if self.thaw_at else []
        for venue in self.host.venues:
            found += venue.violations
            found += [line for feed in venue.feeds for line in differences(self.market[feed], venue.expected(feed))]
        return found

    def _strike(self, kills: bool, now: float) -> None:
        with suppress(psutil.NoSuchProcess):
            supervisor = psutil.Process(self.instance.process.pid)
            victim = self.rng.choice(supervisor.children() or [supervisor])
            if kills and victim != supervisor and self.rng.random() < 0.5:
                victim.kill()
                self.counts["kills"] += 1
            elif (victim := self.rng.choice((victim, victim, victim, supervisor))) not in self.thaw_at:
                victim.suspend()
                self.thaw_at[victim] = now + self.rng.uniform(0.1, 4 if kills else 1.5)
                self.counts["freezes"] += 1

    def _remember(self, feed: str, books: dict[str, Expected]) -> None:
        for symbol, book in books.items():
            self.had[feed, symbol].add(hash((*book.bids[:DEPTH], None, *book.asks[:DEPTH])))

    def _turn(self) -> None:
        self.host.turn()
        for venue in self.host.venues:
            for feed in venue.feeds:
                self._remember(feed, venue.expected(feed))
        for victim in [victim for victim, at in self.thaw_at.items() if time.monotonic() >= at]:
            del self.thaw_at[victim]
            with suppress(psutil.NoSuchProcess):
                victim.resume()
        for feed, cursor in self.cursors.items():
            images = cursor.poll()
            for image in images[images["state"] == fh.State.LIVE] if len(images) else ():
                symbol = self.market[feed].symbol(image["instrument"])
                self.counts["live images"] += 1
                if hash((*levels(image, "bid"), None, *levels(image, "ask"))) not in self.had[feed, symbol]:
                    self.counts[f"WRONG in {feed}"] += 1
                    print(f"{time.strftime('%T')} {feed} {symbol} is live at {image['seq']}, and wrong", flush=True)
        time.sleep(1 / RATE / 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "soak.toml")
        path.write_text(demo_config(f"soak-{os.getpid()}"))
        plan = Plan(arguments.seed, RATE, tuple(all_faults()), fault_interval=5)
        host = stack.enter_context(Host(build_venues(loader.load(path), plan)))
        soak = Soak(host, stack.enter_context(Instance(path)), arguments.seed)
        began, calm = time.monotonic(), []
        while (done := (time.monotonic() - began) / 60 / arguments.minutes) < 1:
            is_calm = 1 / 3 <= done < 2 / 3
            soak.trade(kills=not is_calm)
            soak.settle()
            calm += [soak.usage()] if is_calm else []
            print(f"{done:4.0%} {dict(soak.counts)}", flush=True)
    lasting = [pid for pid in calm[0] if pid in calm[-1]] if calm else []
    growth, opened = (max((calm[-1][pid][n] - calm[0][pid][n] for pid in lasting), default=0) for n in (0, 1))
    print(f"over the middle third, {len(lasting)} processes grew by at most {growth:.1f} MiB and {opened} descriptors")
    return any(key.startswith("WRONG") for key in soak.counts) or growth > MAX_GROWTH_MIB or opened > 1


if __name__ == "__main__":
    sys.exit(main())
