"""How fast a simulated server speaks."""

import math
from collections import deque
from dataclasses import dataclass

from fh.sim.venue import Peer


@dataclass(frozen=True, kw_only=True)
class Manners:
    """What a server may do without breaking its protocol."""

    resting: int = 60  # orders in each book
    answer_seconds: float = 0.0  # before each snapshot, one after the other
    snapshot_seconds: float = 0.0  # over which each snapshot is spread
    heartbeat_seconds: float = math.inf


class PacedPeer(Peer):
    """What it sends keeps its order, so one message that is held back holds back all after it."""

    def __init__(self, manners: Manners) -> None:
        super().__init__()
        self.manners = manners
        self.busy_until = 0.0
        self.lag = self.lags_until = 0.0
        self._unsent: deque[tuple[float, bytes]] = deque()

    def write(self, data: bytes, now: float) -> None:
        if not self.closing:
            self.busy_until = max(self.busy_until, now + self.lag if now < self.lags_until else now)
            self._unsent.append((self.busy_until, data))

    def write_snapshot(self, messages: list[bytes], now: float) -> None:
        self.hold(self.manners.answer_seconds, now)
        for message in messages:
            self.write(message, now)
            self.hold(self.manners.snapshot_seconds / len(messages), now)

    def hold(self, seconds: float, now: float) -> None:
        self.busy_until = max(self.busy_until, now) + seconds

    def on_tick(self, now: float) -> None:
        while self._unsent and (self._unsent[0][0] <= now or self.closing):
            self.outgoing += self._unsent.popleft()[1]
