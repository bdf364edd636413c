"""Drives sessions, and anything else with a descriptor, in one thread."""

import selectors
import time
from collections.abc import Callable, Iterable
from typing import Self

from fh.session.connection import Connection
from fh.session.lifecycle import Lifecycle
from fh.session.protocol import Session
from fh.session.retry.logins import LoginPolicy
from fh.session.retry.store import RetryStore

TURN_SECONDS = 0.01
STALL_SECONDS = 0.1


class Loop:
    def __init__(
        self,
        sessions: Iterable[Session],
        *,
        persistent: bool = True,
        spin: bool = False,
        store: RetryStore | None = None,
    ) -> None:
        """Unless `persistent`, a session's first failure is raised from `turn`."""
        self._selector = selectors.DefaultSelector()
        self._connections = []
        for number, session in enumerate(sessions):
            lifecycle = Lifecycle(session, store.policy(number) if store else LoginPolicy(), persistent=persistent)
            self._connections.append(Connection(lifecycle, self._selector))
        self._spin = spin

    def watch(self, fd: int, on_readable: Callable[[], object]) -> None:
        self._selector.register(fd, selectors.EVENT_READ, lambda _now: on_readable())

    def turn(self) -> bool:
        """Wait briefly for data, and handle it. True if the sessions are then up to date with their servers."""
        began = time.monotonic()
        # A dialling thread shares our core and priority, so a real-time spinner would never let it run.
        spin = self._spin and not any(connection.is_dialling for connection in self._connections)
        ready = self._selector.select(0 if spin else TURN_SECONDS)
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
