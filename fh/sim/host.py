"""Puts simulated venues on real sockets, on loopback only."""

import selectors
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import cache
from ipaddress import ip_address
from typing import Self

from fh.config.settings import Address
from fh.errors import Error
from fh.sim.venue import Peer, Venue

LOOPBACK = "127.0.0.1"
TURN_SECONDS = 0.001
MAX_UNSENT_BYTES = 256 << 20

_handed_out: set[int] = set()


def free_address() -> Address:
    """A port that is free for both TCP and UDP, and that this process has not handed out before."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            tcp.bind((LOOPBACK, 0))
            port = tcp.getsockname()[1]
            udp.bind((LOOPBACK, port))
            if port not in _handed_out:
                _handed_out.add(port)
                return Address(LOOPBACK, port)


@cache
def on_loopback(address: Address) -> tuple[str, int]:
    with suppress(ValueError):
        if address.host == "localhost" or (
            ip_address(address.host).version == 4 and ip_address(address.host).is_loopback
        ):
            return address.host, address.port
    raise Error(f"a simulator keeps to loopback, and {address} is not on it: use {LOOPBACK}")


class Host:
    def __init__(self, venues: Iterable[Venue]) -> None:
        self.venues = list(venues)
        self._selector = selectors.DefaultSelector()
        self._peers: dict[socket.socket, Peer] = {}
        with ExitStack() as resources:
            resources.callback(self._selector.close)
            self._udp = resources.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            for venue in self.venues:
                for address, accept in venue.listeners().items():
                    try:
                        listener = resources.enter_context(socket.create_server(on_loopback(address)))
                    except OSError as error:
                        raise Error(f"cannot listen on {address}: {error.strerror}") from None
                    self._selector.register(listener, selectors.EVENT_READ, accept)
            self._resources = resources.pop_all()

    def turn(self) -> None:
        for key, _ in self._selector.select(TURN_SECONDS):
            assert isinstance(key.fileobj, socket.socket)
            if key.data is None:
                self._read(key.fileobj)
            else:
                self._accept(key.fileobj, key.data)
        now = time.time()
        for venue in self.venues:
            for address, datagram in venue.advance(now):
                self._udp.sendto(datagram, on_loopback(address))
        for connection, peer in list(self._peers.items()):
            peer.on_tick(now)
            self._write(connection, peer)

    def _accept(self, listener: socket.socket, accept: Callable[[], Peer]) -> None:
        connection, _ = listener.accept()
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._peers[connection] = accept()
        self._selector.register(connection, selectors.EVENT_READ)

    def _read(self, connection: socket.socket) -> None:
        try:
            data = connection.recv(1 << 16)
        except OSError:
            data = b""
        if not data:
            self._hang_up(connection)
        elif not self._peers[connection].closing:
            self._peers[connection].on_data(data, time.time())

    def _write(self, connection: socket.socket, peer: Peer) -> None:
        try:
            with suppress(BlockingIOError):
                if peer.outgoing:
                    del peer.outgoing[: connection.send(peer.outgoing)]
        except OSError:
            self._hang_up(connection)
            return
        if (peer.closing and not peer.outgoing) or len(peer.outgoing) > MAX_UNSENT_BYTES:
            self._hang_up(connection)

    def _hang_up(self, connection: socket.socket) -> None:
        self._peers.pop(connection).closed = True
        self._selector.unregister(connection)
        connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in list(self._peers):
            self._hang_up(connection)
        self._resources.close()
