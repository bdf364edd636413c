"""Waits that double with each failure. Their jitter is the `random` module's, which a simulation seeds."""

import heapq
import itertools
import math
import random
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

K = TypeVar("K", bound=Hashable)


class Schedule(NamedTuple):
    first: float
    longest: float

    def wait(self, failures: int) -> float:
        """After that many in a row. It is jittered down by up to half, so that many clients do not retry together."""
        return min(self.first * 2 ** min(failures - 1, 60), self.longest) * random.uniform(0.5, 1)


REFUSAL_RETRIES = Schedule(1, 60)  # for a symbol, an account or a subscription
CALM_SECONDS = 60.0  # one that goes this long without a refusal starts from the shortest wait again


class Backoff:
    """For one thing."""

    def __init__(self, first: float, longest: float) -> None:
        self._schedule = Schedule(first, longest)
        self._failures = 0

    def delay(self) -> float:
        self._failures += 1
        return self._schedule.wait(self._failures)

    def reset(self) -> None:
        self._failures = 0


class RetryQueue(Generic[K]):
    """For many things, such as symbols. One that goes `calm` seconds without failing again starts afresh."""

    def __init__(
        self, schedule: Schedule, calm: float, on_wait: Callable[[K, float], object] = lambda *_: None
    ) -> None:
        """`on_wait` is told when a thing is due, and 0 once it no longer waits."""
        self._on_wait = on_wait
        self._schedule = schedule
        self._calm = calm
        self._heap: list[tuple[float, int, K]] = []
        self._order = itertools.count()
        self._waiting: dict[K, tuple[float, int]] = {}  # when each is due, and its failures
        self._retried: dict[K, tuple[float, int]] = {}  # likewise, oldest first

    def __contains__(self, key: K) -> bool:
        return key in self._waiting

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, key: K, now: float) -> None:
        """It has failed. If it is waiting already, nothing changes."""
        if key not in self._waiting:
            retried_at, failures = self._retried.pop(key, (-math.inf, 0))
            failures = failures + 1 if now - retried_at < self._calm else 1
            self._schedule_at(key, now + self._schedule.wait(failures), failures)

    def hurry(self, key: K, now: float) -> None:
        """Make one that is waiting due."""
        self._schedule_at(key, now, self._waiting[key][1])

    def cancel(self, key: K, now: float) -> None:
        """It needs no retry. Its failures still count, if it soon fails again."""
        if key in self._waiting:
            self._retried[key] = (now, self._waiting.pop(key)[1])
            self._on_wait(key, 0)

    def take_due(self, now: float, limit: float = math.inf) -> list[K]:
        while self._retried and now - next(iter(self._retried.values()))[0] > self._calm:
            del self._retried[next(iter(self._retried))]
        due: list[K] = []
        while self._heap and self._heap[0][0] <= now and len(due) < limit:
            due_at, _, key = heapq.heappop(self._heap)
            if self._waiting.get(key, (None,))[0] == due_at:
                self.cancel(key, now)
                due.append(key)
        return due

    def _schedule_at(self, key: K, due_at: float, failures: int) -> None:
        self._waiting[key] = (due_at, failures)
        heapq.heappush(self._heap, (due_at, next(self._order), key))
        self._on_wait(key, due_at)
