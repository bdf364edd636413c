"""A feed's place on one interface: a seat among those that feeds share, and its routes to that seat."""

import fcntl
import os
import secrets
import socket
from contextlib import suppress

from fh.citrius.multicast.xdp import bpf
from fh.citrius.multicast.xdp.attachment import (
    FILL_RING,
    QUEUE_BYTES,
    RX_RING,
    Attachment,
    explained,
    map_frames,
    map_ring,
)
from fh.citrius.multicast.xdp.driver import is_virtual
from fh.citrius.multicast.xdp.program import ROUTE, ROUTE_KEY, SEATS, route_key
from fh.citrius.multicast.xdp.ring import XdpRing
from fh.citrius.settings import Line
from fh.errors import Error

ANYONE = bytes(4)
LINE_BITS = 9  # of a label; the rest tells our frames from those that were meant for the seat's last holder


class Port:
    """A seat is held by a lock on its byte at the end of the frames' file, which the kernel lets go if we die.

    That byte is 1 until the seat has been cleared, so any feed can clear up after one that was killed.
    """

    def __init__(self, index: int, mode: str, lines: dict[int, Line]) -> None:
        self.lines = lines
        with explained(f"interface {index}", "finding it"):
            self._name = socket.if_indextoname(index)
        self.attachment = Attachment(index, self._name, mode)
        self._seats_at = len(self.attachment.queues) * QUEUE_BYTES
        self._seat: int | None = None
        try:
            with explained(self._name, "mapping its rings"):
                self._frames = map_frames(self.attachment.frames)
                self.sweep()
                self._sit()
        except Error:
            self.close()
            raise

    def sweep(self) -> None:
        """Give the kernel back the groups, and the other feeds the frames, of any feed that was killed."""
        for seat, is_used in enumerate(os.pread(self.attachment.frames, SEATS, self._seats_at)):
            if is_used and seat != self._seat and self._lock(seat, fcntl.LOCK_EX):
                self._clear(seat)
                self._lock(seat, fcntl.LOCK_UN)

    def close(self) -> None:
        if self._seat is not None:
            with suppress(OSError):  # the interface has gone, and everything with it
                self._clear(self._seat)
        self.attachment.close()

    def _sit(self) -> None:
        self._seat = seat = next((seat for seat in range(SEATS) if self._lock(seat, fcntl.LOCK_EX)), None)
        if seat is None:
            raise Error(f"cannot use AF_XDP on {self._name}: {SEATS} feeds have it already, which is the most")
        self._clear(seat)
        os.pwrite(self.attachment.frames, b"\1", self._seats_at + seat)
        first_label = (1 + secrets.randbelow(1 << 22)) << LINE_BITS
        self.rings = self._rings(seat, first_label)
        taken = [ROUTE_KEY.unpack(key) for key in self._routes()]
        for number, line in self.lines.items():
            sender, *destination = ROUTE_KEY.unpack(key := route_key(line))
            if any(where == destination and (who == sender or ANYONE in (who, sender)) for who, *where in taken):
                raise Error(f"cannot use AF_XDP on {self._name}: another feed takes {line.address} there")
            bpf.insert(self.attachment.routes, key, ROUTE.pack(seat, first_label + number))

    def _lock(self, seat: int, how: int) -> bool:
        try:
            fcntl.lockf(self.attachment.frames, how | fcntl.LOCK_NB * (how != fcntl.LOCK_UN), 1, self._seats_at + seat)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def _clear(self, seat: int) -> None:
        for key, route in self._routes().items():
            if ROUTE.unpack(route)[0] == seat:
                bpf.delete(self.attachment.routes, key)
        self._rings(seat, 0)  # which start by giving back what waits in them
        os.pwrite(self.attachment.frames, b"\0", self._seats_at + seat)

    def _routes(self) -> dict[bytes, bytes]:
        return dict(bpf.items(self.attachment.routes, ROUTE_KEY.size, ROUTE.size))

    def _rings(self, seat: int, first_label: int) -> list[XdpRing]:
        rest = (first_label, self.lines, is_virtual(self._name))
        return [
            XdpRing(sockets[seat], frames, map_ring(sockets[seat], RX_RING), map_ring(sockets[0], FILL_RING), *rest)
            for sockets, frames in zip(self.attachment.queues, self._frames, strict=True)
        ]
