"""Keeps a process's login policies in a small segment, which lasts until `fh run` is stopped."""

import numpy as np

from fh.layout import FORMAT_VERSION, NEVER
from fh.records import WORD
from fh.session.retry.logins import LoginPolicy
from ringbuf.layout import Layout, Region, Shape
from ringbuf.segment import Segment
from ringbuf.table import Table

MAX_SESSIONS = 4
POLICY = np.dtype([("json", "S65528")])


class RetryStore:
    def __init__(self, name: str) -> None:
        regions = {
            "policies": Region(Shape.TABLE, POLICY, MAX_SESSIONS),
            "dial_at": Region(Shape.ARRAY, WORD, MAX_SESSIONS),  # monotonic nanoseconds, for `fh why`
        }
        layout = Layout(FORMAT_VERSION, regions)
        self._segment = Segment.create(name, layout, carry=("policies",))
        self._rows = Table(self._segment, "policies")
        self._policies = [self._load(session) for session in range(MAX_SESSIONS)]

    def policy(self, session: int) -> LoginPolicy:
        return self._policies[session]

    def hurry(self) -> None:
        """A server that refused us before the trading hours may not now."""
        for policy in self._policies:
            policy.end_waits()

    def forgive(self) -> None:
        """An operator has asked for a fresh try, even of credentials that were refused. Closes the store."""
        with self._segment:
            for policy in self._policies:
                policy.end_waits(even_final=True)

    def _load(self, session: int) -> LoginPolicy:
        """The policy must not refer back to the store, or a dropped store would stay mapped until a collection."""
        rows, dial_at = self._rows, self._segment.region("dial_at")["word"]

        def show_wait(until: float) -> None:
            dial_at[session] = min(int(until * 1e9), NEVER)

        saved = b"" if (row := rows.read(session)) is None else row["json"]
        return LoginPolicy(saved, lambda memory: rows.write(session, (memory,)), show_wait)
