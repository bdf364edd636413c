"""A vendor's protocol as a state machine. It does no I/O, and is told the time."""

import ssl
from dataclasses import dataclass
from enum import Enum, auto

from fh.errors import Error
from fh.settings import Address


class Retry(Enum):
    NOW = auto()  # a step of the protocol, such as a redirect, and not a failure
    SOON = auto()  # with backoff
    LATER = auto()  # after minutes: trying sooner would do harm
    NEVER = auto()  # until the feed is restarted


class SessionError(Error):
    """Raised by a session to end its connection."""

    def __init__(self, reason: str, retry: Retry = Retry.SOON) -> None:
        super().__init__(reason)
        self.retry = retry


@dataclass(frozen=True)
class Endpoint:
    address: Address
    local_host: str | None = None
    tls: ssl.SSLContext | None = None


class Session:
    """One object serves every connection in turn. `now` is in seconds, on a monotonic clock."""

    def __init__(self, timeout: float) -> None:
        self.outgoing = bytearray()
        self.timeout = timeout  # to connect, and then to become `established`
        self.established = False  # set it once logged in

    def endpoint(self) -> Endpoint:
        """Where to connect. Asked before each attempt, so a session fails over by changing its answer."""
        raise NotImplementedError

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
