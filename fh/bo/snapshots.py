"""Decides when a snapshot is complete. BO marks no end, so only time can tell."""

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

    def __init__(self, pause: float, limit: float, progress: Callable[[int], tuple[int, bool]]) -> None:
        """`progress` gives how many levels a book has had, and whether any was an update, which ends a snapshot."""
        self.waiting: dict[int, _Wait] = {}  # by instrument
        self._pause = pause
        self._limit = limit
        self._progress = progress
        self._clock = self._ticked_at = self._busy_at = 0.0

    def expect(self, instrument: int) -> None:
        self.waiting[instrument] = _Wait(self._clock)

    def start(self, instrument: int) -> None:
        """Its first level has come."""
        self.expect(instrument)
        self._busy_at = self._clock

    def take_finished(self, now: float, up_to_date: bool) -> list[int]:
        """The books whose wait is over: their snapshot is complete, or they have had no level at all."""
        elapsed, self._ticked_at = now - self._ticked_at, now
        if not up_to_date or elapsed > LONGEST_TURN:
            return []
        self._clock += elapsed
        over = [instrument for instrument, wait in self.waiting.items() if self._is_over(instrument, wait)]
        for instrument in over:
            del self.waiting[instrument]
        return over

    def _is_over(self, instrument: int, wait: _Wait) -> bool:
        levels, has_updates = self._progress(instrument)
        if levels == 0:  # it may be queued behind other books' snapshots
            return self._clock - max(wait.since, self._busy_at) >= self._limit
        if levels != wait.levels:
            wait.levels, wait.heard_at = levels, self._clock
            if not has_updates:
                self._busy_at = self._clock
        return self._clock - wait.heard_at >= self._pause or (has_updates and self._clock - wait.since >= self._limit)
