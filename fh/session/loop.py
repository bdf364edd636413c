"""Drives sessions, and anything else with a descriptor, in one thread."""

import selectors
import time
from collections.abc import Callable, Iterable
from typing import Self

from fh.session.connection import Connection
from fh.session.protocol import Session

TURN_SECONDS = 0.01
STALL_SECONDS = 0.1


class Loop:
    def __init__(self, sessions: Iterable[Session], *, persistent: bool = True, spin: bool = False) -> None:
        """Unless `persistent`, a session's first failure is raised from `turn`."""
        self._selector = selectors.DefaultSelector()
        self._connections = [Connection(session, self._selector, persistent=persistent) for session in sessions]
        self._wait = 0 if spin else TURN_SECONDS

    def watch(self, fd: int, on_readable: Callable[[], object]) -> None:
        self._selector.register(fd, selectors.EVENT_READ, lambda _now: on_readable())

    def turn(self) -> bool:
        """Wait briefly for data, and handle it. True if the sessions are then up to date with their servers."""
        began = time.monotonic()
        ready = self._selector.select(self._wait)
        now = time.monotonic()
        for connection in self._connections:
            connection.behind = False  # unless a read says so again: a full one may have been the last
        for key, _ in ready:
            key.data(now)
        if not ready and now - began > STALL_SECONDS:
            return False  # the process was stopped, and the wait learnt nothing about the time since
        for connection in self._connections:
            connection.step(now)
        return time.monotonic() - now < STALL_SECONDS and not any(c.behind for c in self._connections)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in self._connections:
            connection.close()
        self._selector.close()
