"""Puts datagrams in the order of time: within a file by a window, and between files by a merge."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from fh.tape.capture.packets import Run, gather

log = logging.getLogger(__name__)

WINDOW_NS = 2 * 10**9
WINDOW_BYTES = 128 << 20


class _Held:
    """What is left of a run, sorted."""

    def __init__(self, run: Run) -> None:
        self.run = _sorted(run)
        self.first, self.last = int(self.run.keys[0]), int(self.run.keys[-1])
        self.is_spent = False

    def take(self, until: int) -> Run:
        """For a time that is not before `first`."""
        if until >= self.last:
            self.is_spent = True
            return self.run
        data, rows, keys, _ = self.run
        count = keys.searchsorted(until, "right")
        self.run, self.first = Run(data, rows[count:], keys[count:]), int(keys[count])
        return Run(data, rows[:count], keys[:count])


def _sorted(run: Run) -> Run:
    if (run.keys[:-1] <= run.keys[1:]).all():
        return run
    order = run.keys.argsort(kind="stable")
    return Run(run.data, run.rows.take(order), run.keys[order])


def _take(held: Iterable[_Held], until: int) -> list[Run]:
    """All up to a time, in order. Payloads are copied only where runs overlap."""
    runs = [each.take(until) for each in held if each.first <= until]
    if all(one.keys[-1] <= other.keys[0] for one, other in pairwise(runs)):
        return runs
    return [_sorted(Run(*gather(runs), np.concatenate([run.keys for run in runs])))]


class _Window:
    def __init__(self) -> None:
        self.late = 0
        self._held: list[_Held] = []
        self._bytes = 0
        self._newest = self._released = -1

    def add(self, run: Run) -> Iterator[Run]:
        held = _Held(run)
        if held.first < self._released:
            self.late += int(held.run.keys.searchsorted(self._released))
        self._held.append(held)
        self._bytes += len(run.data)
        self._newest = max(self._newest, held.last)
        while self._bytes > WINDOW_BYTES or self._held[0].last < self._newest - WINDOW_NS:
            yield from self._release()
            if not self._held:
                break

    def drain(self) -> Iterator[Run]:
        while self._held:
            yield from self._release()
        self._newest = self._released = -1

    def _release(self) -> list[Run]:
        until = self._held[0].last
        runs = _take(self._held, until)
        self._bytes -= sum(len(each.run.data) for each in self._held if each.is_spent)
        self._held = [each for each in self._held if not each.is_spent]
        self._released = max(self._released, until)
        return runs


def in_time_order(runs: Iterable[Run], path: Path) -> Iterator[Run]:
    """What comes too late for the window is given as it comes. Nothing is moved across a step back of the clock."""
    window, has_stepped = _Window(), False
    try:
        for run in runs:
            if run.follows_step:
                if not has_stepped:
                    log.warning("%s: the clock steps back; packets keep their order and their times", path)
                has_stepped = True
                yield from window.drain()
            yield from window.add(run)
        yield from window.drain()
    finally:
        if window.late:
            log.warning("%s: %d datagrams are too far out of time order to sort; use `reordercap`", path, window.late)


def merged(files: Iterable[tuple[int, Iterator[Run]]]) -> Iterator[Run]:
    """From each file's first time and its ordered runs. A file is not begun until it is due."""
    waiting = deque(sorted(files, key=lambda file: file[0]))
    heads: dict[Iterator[Run], _Held] = {}

    def advance(file: Iterator[Run]) -> None:
        if run := next(file, None):
            heads[file] = _Held(run)
        else:
            heads.pop(file, None)

    while heads or waiting:
        until = min((head.last for head in heads.values()), default=None)
        if until is None or (waiting and waiting[0][0] < until):
            advance(waiting.popleft()[1])
            continue
        yield from _take(heads.values(), until)
        for file in [file for file, head in heads.items() if head.is_spent]:
            advance(file)
