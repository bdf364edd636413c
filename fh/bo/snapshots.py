"""Decides when a snapshot is whole. BO marks no end, so only time can tell."""

from collections.abc import Callable
from dataclasses import dataclass

LONGEST_TURN = 0.05  # after a longer one, data may have come since the socket was last looked at


@dataclass
class _Wait:
    since: float
    heard_at: float = 0.0
    levels: int = 0


class Snapshots:
    """Its clock runs only while we are up to date with the server, so that our own delays never pass for a pause."""

    def __init__(self, pause: float, limit: float, levels_seen: Callable[[int], int]) -> None:
        self.waiting: dict[int, _Wait] = {}  # by instrument
        self._pause = pause
        self._limit = limit
        self._levels_seen = levels_seen
        self._clock = self._ticked_at = self._latest_start = 0.0

    def expect(self, instrument: int) -> None:
        self.waiting[instrument] = _Wait(self._clock)

    def start(self, instrument: int) -> None:
        """Its first level has come."""
        self.expect(instrument)
        self._latest_start = self._clock

    def take_whole(self, now: float, up_to_date: bool) -> list[int]:
        elapsed, self._ticked_at = now - self._ticked_at, now
        if not up_to_date or elapsed > LONGEST_TURN:
            return []
        self._clock += elapsed
        whole = [instrument for instrument, wait in self.waiting.items() if self._is_over(instrument, wait)]
        for instrument in whole:
            del self.waiting[instrument]
        return whole

    def _is_over(self, instrument: int, wait: _Wait) -> bool:
        levels = self._levels_seen(instrument)
        if levels == 0:  # empty, unless it is queued behind other books' snapshots
            return self._clock - max(wait.since, self._latest_start) >= self._limit
        if levels != wait.levels:
            wait.levels, wait.heard_at = levels, self._clock
        return self._clock - wait.heard_at >= self._pause or self._clock - wait.since >= self._limit
