"""The socket under one session."""

import selectors
import socket
import ssl
import struct
import threading
import time
from concurrent.futures import Future
from contextlib import suppress

from fh.errors import ConfigError
from fh.session.lifecycle import Lifecycle
from fh.session.protocol import Endpoint, SessionError

READ_BYTES = 1 << 16
MAX_DISCARDED_BYTES = 8 << 20
MAX_BEHIND_NS = 100_000_000
GOODBYE_SECONDS = 0.5
SO_TIMESTAMPNS = 35
TIMESPEC = struct.Struct("qq")
WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Connection:
    def __init__(self, lifecycle: Lifecycle, selector: selectors.BaseSelector) -> None:
        self.session = lifecycle.session
        self.behind = False  # data that is no longer fresh is still waiting to be read
        self._lifecycle = lifecycle
        self._selector = selector
        self._socket: socket.socket | None = None
        self._dialling: Future[socket.socket] | None = None
        self._waiting_since = 0

    @property
    def is_dialling(self) -> bool:
        return self._dialling is not None

    def step(self, now: float) -> None:
        try:
            if self._socket is not None:
                self._tend(self._socket, now)
            elif self._dialling is None:
                if endpoint := self._lifecycle.next_endpoint(now):
                    self._dialling = _dial(endpoint, self.session.timeout)
            elif self._dialling.done():
                dialled, self._dialling = self._dialling, None
                self._socket = dialled.result()
                self._selector.register(self._socket, selectors.EVENT_READ, self.read)
                self._lifecycle.connected(now)
                self._tend(self._socket, now)
        except (SessionError, ConfigError, OSError) as error:
            self._drop(error, now)

    def read(self, now: float) -> None:
        if self._socket is None:
            return
        try:
            data, ts, failure = _receive(self._socket)
            self._lifecycle.received(data, ts, now)
            if failure is not None:
                raise failure
            if len(data) < READ_BYTES:
                self._waiting_since = 0
            elif not (self._waiting_since and isinstance(self._socket, ssl.SSLSocket)):
                self._waiting_since = ts  # TLS hides the time of arrival, so there the first full read stands for it
            self.behind = self._waiting_since > 0 and time.time_ns() - self._waiting_since > MAX_BEHIND_NS
        except WOULD_BLOCK:
            pass
        except (SessionError, ConfigError, OSError) as error:
            self._drop(error, now)

    def close(self) -> None:
        if self._socket is None:
            return
        self.session.on_stop()
        deadline = time.monotonic() + GOODBYE_SECONDS
        with suppress(OSError), self._socket as closing:
            closing.settimeout(GOODBYE_SECONDS)
            closing.sendall(self.session.outgoing)
            # Closing with data unread would reset the connection, and could discard the goodbye.
            closing.shutdown(socket.SHUT_WR)
            while closing.recv(READ_BYTES) and time.monotonic() < deadline:
                pass
        self._socket = None

    def _tend(self, connected: socket.socket, now: float) -> None:
        self._lifecycle.tick(now)
        if outgoing := self.session.outgoing:
            # A reset is left for `read` to find, after the server's last words, which may say when to come back.
            with suppress(*WOULD_BLOCK, ConnectionError, ssl.SSLEOFError):
                del outgoing[: connected.send(outgoing[:READ_BYTES])]

    def _drop(self, cause: Exception, now: float) -> None:
        if self._socket is not None:
            self._selector.unregister(self._socket)
            with suppress(OSError):
                self._socket.send(self.session.outgoing)  # a last word, such as a logout
                self._socket.recv(MAX_DISCARDED_BYTES)  # closing with data unread would reset the connection
            self._socket.close()
            self._socket = None
        self.behind, self._waiting_since = False, 0
        self._lifecycle.dropped(cause, now)


def _dial(endpoint: Endpoint, timeout: float) -> Future[socket.socket]:
    """Looking up a name, connecting and a TLS handshake all block, so they get a thread."""
    result: Future[socket.socket] = Future()

    def connect() -> None:
        try:
            local = (endpoint.local_host, 0) if endpoint.local_host else None
            dialled = socket.create_connection((endpoint.address.host, endpoint.address.port), timeout, local)
            dialled.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            dialled.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            dialled.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for option, value in ((socket.TCP_KEEPIDLE, 5), (socket.TCP_KEEPINTVL, 2), (socket.TCP_KEEPCNT, 3)):
                dialled.setsockopt(socket.IPPROTO_TCP, option, value)
            if endpoint.tls is not None:
                dialled = endpoint.tls.wrap_socket(dialled, server_hostname=endpoint.address.host)
            dialled.setblocking(False)
            result.set_result(dialled)
        except OSError as error:
            result.set_exception(error)
        except UnicodeError:
            result.set_exception(SessionError("that is not a host name"))

    threading.Thread(target=connect, daemon=True).start()
    return result


def _receive(connected: socket.socket) -> tuple[bytes, int, OSError | None]:
    """The data, its time of arrival, and any failure that came after it."""
    if isinstance(connected, ssl.SSLSocket):
        # One call gives one whole record, so none is left where select cannot see it. The kernel's time is lost.
        data = connected.recv(READ_BYTES)
        try:
            while data and len(data) < READ_BYTES and (more := connected.recv(READ_BYTES)):
                data += more
        except WOULD_BLOCK:
            pass
        except OSError as failure:
            return data, time.time_ns(), failure
        return data, time.time_ns(), None
    data, controls, _, _ = connected.recvmsg(READ_BYTES, socket.CMSG_SPACE(TIMESPEC.size))
    if not controls:
        return data, time.time_ns(), None
    seconds, nanoseconds = TIMESPEC.unpack(controls[0][2])
    return data, seconds * 1_000_000_000 + nanoseconds, None
