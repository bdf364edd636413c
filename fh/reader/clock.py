"""What a replay's readers do in place of waiting: they move its one clock on.

A read that may wait plays on until it has something, or its timeout has passed on the data's clock. A poll that finds
nothing returns empty, as it would live. It plays a step only when it is repeated and nobody has been given anything
meanwhile. So a loop that drains several cursors and then decides sees all of one moment, and none of the next.
"""

import weakref
from typing import Any

from cython import bint, pointer
from cython.cimports.fh.reader.clock import POLLS_AFTER_A_WAIT
from cython.cimports.libc.stdint import INT64_MAX, int64_t, uint64_t

from fh.errors import ReplayEnded


class ReplayClock:
    def __init__(self) -> None:
        self.now = self.idle_polls = 0
        self.has_ended = False
        self.moment = self.polls_to_go = 1
        self.awaited: list[Any] = []  # the streams that asyncio tasks are waiting on
        self.cursors: list[weakref.ref[Any]] = []

    def advance(self, deadline: int64_t) -> bint:
        """Play one step, unless it lies past the deadline: then only the clock moves. Raises ReplayEnded."""
        return self._advance(deadline)

    def _advance(self, deadline: int64_t) -> bint:
        # A program that waits is driven by its waits. If it polls too, only a spin shows that it wants the next step.
        self.polls_to_go, self.idle_polls = POLLS_AFTER_A_WAIT, 0
        self.moment += 1
        return self._step(deadline)

    def deadline(self, timeout: Any) -> int64_t:
        return INT64_MAX if timeout is None or timeout > 1e9 else min(self.now + round(timeout * 1e9), INT64_MAX)

    def on_empty_poll(self, empty_at: pointer[uint64_t]) -> bint:
        """Returns whether a step was played. `empty_at` is the reader's own note of when it last found nothing."""
        if self.has_ended:
            raise ReplayEnded("the replay has ended")
        self.idle_polls = self.idle_polls + 1 if empty_at[0] == self.moment else 0
        is_due: bint = self.idle_polls >= self.polls_to_go
        if is_due:
            self._advance(INT64_MAX)
            self.polls_to_go = 1
        empty_at[0] = self.moment
        return is_due

    def watch(self, cursor: Any) -> None:
        self.cursors = [each for each in self.cursors if each() is not None] + [weakref.ref(cursor)]

    def keep_unread(self) -> None:
        """Call often enough that no cursor is lapped."""
        for reference in self.cursors:
            if (cursor := reference()) is not None:
                cursor._keep_unread()

    def _step(self, deadline: int64_t) -> bint:
        raise NotImplementedError
