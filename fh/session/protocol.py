"""A vendor's protocol as a state machine. It does no I/O, and is told the time."""

import ssl
from collections.abc import Iterable
from dataclasses import dataclass

from fh.config.settings import Address
from fh.enums import Reason
from fh.errors import Error
from fh.session.retry.logins import Retry


class SessionError(Error):
    """Raised by a session to end its connection. Its books get the `reason`, or else the usual one for the `retry`."""

    def __init__(self, text: str, retry: Retry = Retry.SOON, reason: Reason | None = None) -> None:
        super().__init__(text)
        self.retry = retry
        usual = {Retry.NOW: Reason.RESUBSCRIBING, Retry.SOON: Reason.DISCONNECTED}
        self.reason = reason or usual.get(retry, Reason.LOGIN_REFUSED)


@dataclass(frozen=True)
class Endpoint:
    address: Address
    local_host: str | None = None
    tls: ssl.SSLContext | None = None


class Session:
    """One object serves every connection in turn. `now` is in seconds, on a monotonic clock."""

    def __init__(self, endpoints: Iterable[Endpoint], timeout: float) -> None:
        # The first that has no wait to serve is moved to the front and dialled. If it fails, it goes to the back.
        self.endpoints = list(endpoints)
        self.outgoing = bytearray()
        self.timeout = timeout  # to connect, and then to become `established`
        self.established = False  # set it once logged in

    def may_dial(self) -> bool:
        """False while it waits for another session's login."""
        return True

    def idle_limit(self) -> float | None:
        """How long the server may be silent, as things stand."""
        return None

    def on_connect(self, now: float) -> None:
        raise NotImplementedError

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        """`ts_recv` is the kernel's time of arrival, in UTC nanoseconds."""
        raise NotImplementedError

    def on_tick(self, now: float) -> None:
        """Called on every turn of the loop while connected: at least 50 times a second."""

    def on_disconnect(self, error: SessionError) -> None:
        """The connection, or an attempt at one, has ended. `established` still says how far it got."""

    def on_stop(self) -> None:
        """Queue a polite goodbye."""
