"""A network path from a simulated multicast server. Its faults are its public attributes."""

import heapq
import random
from collections.abc import Iterator

from fh.config.settings import Address

AT_SEQ = slice(7, 15)
MISNUMBERINGS = (-30, -3, -2, -1, 1, 2, 3, 5, 8, 30, 1000, 4096)
# Messages from a line's last fault to a damaged number. Nearer, the number could name the very messages that the fault
# left missing, and no receiver could tell it from a late block.
FAULTS_APART = 48


class Line:
    def __init__(self, address: Address, rng: random.Random) -> None:
        self.address = address
        self.loss = self.duplication = self.reordering = self.damage = self.misnumbering = 0.0  # chances, by datagram
        self.dead_until = self.slow_until = 0.0
        self.delay = 0.0  # while slow
        self._rng = rng
        self._flying: list[tuple[float, int, bytes]] = []
        self._sent = 0
        self._clear_at = 0.0
        self._last_fault = -FAULTS_APART  # its number

    def send(self, datagram: bytes, now: float) -> None:
        chance, seq = self._rng.random, int.from_bytes(datagram[AT_SEQ])
        if now < self.dead_until or chance() < self.loss:
            self._last_fault = seq
            return
        if chance() < self.damage:
            datagram = datagram[: self._rng.randrange(len(datagram))]
            self._last_fault = seq
        elif chance() < self.misnumbering and abs(seq - self._last_fault) > FAULTS_APART:
            self._last_fault = seq
            seq += self._rng.choice(MISNUMBERINGS)
            datagram = datagram[: AT_SEQ.start] + (seq % 2**64).to_bytes(8) + datagram[AT_SEQ.stop :]
        self._clear_at = max(self._clear_at, now + (self.delay if now < self.slow_until else 0))
        for _ in range(1 + (chance() < self.duplication)):
            self._sent += 1
            late = 0.003 * chance() if chance() < self.reordering else 0
            heapq.heappush(self._flying, (self._clear_at + late, self._sent, datagram))

    def arrivals(self, now: float) -> Iterator[tuple[Address, bytes]]:
        while self._flying and self._flying[0][0] <= now:
            yield self.address, heapq.heappop(self._flying)[2]
