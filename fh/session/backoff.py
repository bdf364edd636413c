"""Delays that double with each failure."""

import random


class Backoff:
    """Each delay is jittered down by up to half, so that many clients do not retry together."""

    def __init__(self, first: float, longest: float, rng: random.Random | None = None) -> None:
        self._first = self._next = first
        self._longest = longest
        self._rng = rng or random.Random()

    def delay(self) -> float:
        delay, self._next = self._next, min(2 * self._next, self._longest)
        return delay * self._rng.uniform(0.5, 1)

    def reset(self) -> None:
        self._next = self._first
