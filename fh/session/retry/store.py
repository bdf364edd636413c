"""Keeps a process's login policies in a small segment, which lasts until `fh run` is stopped."""

import numpy as np

from fh.layout import FORMAT_VERSION
from fh.session.retry.logins import LoginPolicy
from ringbuf.layout import Layout, Region, Shape
from ringbuf.segment import Segment
from ringbuf.table import Table

MAX_SESSIONS = 4
POLICY = np.dtype([("json", "S65528")])


class RetryStore:
    def __init__(self, name: str) -> None:
        layout = Layout(FORMAT_VERSION, {"policies": Region(Shape.TABLE, POLICY, MAX_SESSIONS)})
        self._segment = Segment.create(name, layout, carry=("policies",))
        self._rows = Table(self._segment, "policies")

    def policy(self, session: int) -> LoginPolicy:
        row = self._rows.read(session)
        return LoginPolicy(b"" if row is None else row["json"], lambda saved: self._rows.write(session, (saved,)))
