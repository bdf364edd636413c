"""Calls that are due at a time, so that no chore has to look at every book."""

import heapq
import itertools
from collections.abc import Callable

Call = Callable[[], None]


class Deadlines:
    """A call, usually a bound method, has at most one deadline."""

    def __init__(self) -> None:
        self._due_at: dict[Call, float] = {}
        self._heap: list[tuple[float, int, Call]] = []
        self._order = itertools.count()

    def __contains__(self, call: Call) -> bool:
        return call in self._due_at

    def set(self, call: Call, due_at: float) -> None:
        self._due_at[call] = due_at
        heapq.heappush(self._heap, (due_at, next(self._order), call))

    def cancel(self, call: Call) -> None:
        self._due_at.pop(call, None)

    def is_due(self, now: float) -> bool:
        while self._heap and self._due_at.get(self._heap[0][2]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return bool(self._heap) and self._heap[0][0] <= now

    def run(self, now: float) -> None:
        while self.is_due(now):
            call = heapq.heappop(self._heap)[2]
            del self._due_at[call]
            call()

    def clear(self) -> None:
        self._due_at.clear()
        self._heap.clear()
