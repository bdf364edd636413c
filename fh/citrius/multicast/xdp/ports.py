"""Keeps a feed's ports in step with the interfaces of its lines."""

import math
import select
import socket
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from fh.citrius.multicast.interfaces import interface_name
from fh.citrius.multicast.sockets import LineSocket
from fh.citrius.multicast.xdp.port import Port
from fh.citrius.multicast.xdp.ring import XdpRing
from fh.citrius.settings import Line
from fh.errors import Error

TEND_SECONDS = 1.0


class RingReader(Protocol):
    """The receiver."""

    by_socket: int

    def set_rings(self, rings: list[XdpRing]) -> None: ...


class Ports:
    """Call `follow` when the lines' sockets have been attended to, `share` when this is readable, and `tend` often."""

    def __init__(self, mode: str | None, receiver: RingReader, report: Callable[[str], None]) -> None:
        """With no `mode`, there are never any. `report` is given the problems, whenever they may have changed."""
        self._mode, self._receiver, self._report = mode, receiver, report
        self._has_started = False
        self._ports: dict[int, Port] = {}
        self._failures: dict[int, str] = {}
        self._wanted: dict[int, dict[int, Line]] = {}
        self._doors = select.epoll()
        self._tended_at = 0.0
        self._by_socket = deque([0] * 3, 3)  # at the last few tendings

    def fileno(self) -> int:
        return self._doors.fileno()

    def share(self) -> None:
        for port in self._ports.values():
            port.attachment.share()

    def tend(self, now: float) -> float:
        """Returns how long it can wait for the next call."""
        if self._mode is None:
            return math.inf
        if now - self._tended_at >= TEND_SECONDS:
            self._tended_at = now
            self._by_socket.append(self._receiver.by_socket)
            for port in self._ports.values():
                with suppress(OSError):  # its interface has just gone
                    port.sweep()
            self._report(self._problems())
        return self._tended_at + TEND_SECONDS - now

    def follow(self, lines: dict[int, LineSocket], removed: set[int]) -> None:
        """An interface that has been `removed` has lost its program, even if it is back under the same index.

        The first call with lines raises Error for any that cannot be used. A later one must not cost the feed.
        """
        if self._mode is None:
            return
        before, self._wanted = self._wanted, defaultdict(dict)
        for number, line in lines.items():
            if line.is_listening:
                self._wanted[line.index or _interface_of(line.line)][number] = line.line
        for index in sorted(before.keys() | self._wanted.keys()):  # in order, so that no two feeds wait on each other
            if index in removed or before.get(index) != self._wanted.get(index):
                self._leave(index)
                try:
                    self._enter(index, self._mode)
                except Error as error:
                    if not self._has_started:
                        raise
                    self._failures[index] = str(error)
        self._has_started |= bool(lines)
        self._report(self._problems())

    def close(self) -> None:
        self._doors.close()
        for port in self._ports.values():
            port.close()

    def _problems(self) -> str:
        if not self._failures and len(set(self._by_socket)) == 3:
            return "datagrams keep coming by the kernel's sockets: AF_XDP takes no fragment, jumbo or tagged frame"
        return "\n".join(f"{failure}; its lines come by the kernel's sockets" for failure in self._failures.values())

    def _leave(self, index: int) -> None:
        self._failures.pop(index, None)
        if port := self._ports.pop(index, None):
            self._show_rings()
            self._doors.unregister(port.attachment)
            port.close()

    def _enter(self, index: int, mode: str) -> None:
        if index in self._wanted:
            self._ports[index] = Port(index, mode, self._wanted[index])
            self._doors.register(self._ports[index].attachment, select.EPOLLIN)
            self._show_rings()

    def _show_rings(self) -> None:
        self._receiver.set_rings([ring for port in self._ports.values() for ring in port.rings])


def _interface_of(line: Line) -> int:
    """For a line that is not multicast."""
    return socket.if_nametoindex(interface_name(line.interface or line.address.host))
