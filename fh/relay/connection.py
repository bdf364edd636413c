"""Keeps a connection to NATS up, for either side. nats-py does the talking, and finds the cluster's other servers."""

import asyncio
import logging
import re
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlparse

from fh.enums import Reason
from fh.extras import require
from fh.records import CONNECTION_PROBLEM
from fh.relay.access import Access
from fh.relay.wire import Outgoing
from fh.session.credentials import redact, reveal
from fh.session.retry.backoff import Backoff
from fh.units import printable

nats = require("nats.aio.client", "relay", package="nats-py")
log = logging.getLogger(__name__)

CONNECT_SECONDS = 2.0
PING_SECONDS, PINGS_UNANSWERED = 0.5, 4
UNSENT_BYTES = 1 << 20  # beyond these, `send` waits
SEND_SECONDS = 0.1
STABLE_SECONDS = 5.0
RESUBSCRIBE_SECONDS = 2.0  # after the server has refused a subject
WARNING_SECONDS = 5.0  # a problem of a connection that is up is over, if it has not come again for this long

Servers = dict[str, str | None]  # URLs, and the name on the certificate if that is not the URL's own


class _Client(nats.Client):  # type: ignore[name-defined, misc]
    """What nats-py has no public way to do."""

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        """An account's or a user's own `max_payload` is told only after the login, when nats-py no longer looks."""
        self._max_payload: int = info.get("max_payload", self._max_payload)
        await super()._process_info(info, initial_connection)

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        """nats-py first writes what is unsent, which fails on a reset and never ends across a partition.

        Its own tasks call this, and not `close`.
        """
        self._pending, self._pending_data_size = list[bytes](), 0
        if writer := getattr(self._transport, "_io_writer", None):
            writer.transport.abort()
        await super()._close(status, do_cbs)


class Connection:
    """What is sent while it is down is lost, which each side's protocol allows for."""

    def __init__(self, access: Access, name: str, on_message: Callable[[str, bytes], Outgoing]) -> None:
        """`on_message` returns what is to be sent at once."""
        if access.credentials:
            require("nkeys", "relay")
        self._reason = Reason.STARTING
        self.problem = ""
        self._is_dialling = False
        self._access, self._name, self._on_message = access, name, on_message
        self._client: Any = None
        self._subscriptions: dict[str, Any] = {}
        self._barred_until: dict[str, float] = {}  # by subject, in the lower case that nats-py gives errors
        self._warned_at = 0.0
        self._servers: Servers = dict.fromkeys(access.servers)
        self._secrets: list[str] = []
        self._error: BaseException | None = None
        self._failure: Exception | None = None
        self._complaints: set[str] = set()  # since the last connection: each is logged once
        # Once it has freed a block this large, glibc keeps nats-py's buffers in place of mapping each afresh.
        bytes(16 << 20)
        self._task = asyncio.create_task(self._stay_connected())

    @property
    def is_up(self) -> bool:
        if self._failure:
            raise self._failure
        if self._task.done():
            self._task.result()
        return self._client is not None and self._client.is_connected

    @property
    def reason(self) -> Reason:
        """Why it is down, or NONE."""
        return Reason.NONE if self.is_up else self._reason or Reason.DISCONNECTED

    @property
    def max_payload(self) -> int:
        return self._client.max_payload if self.is_up else 0

    async def listen_to(self, subjects: Iterable[str]) -> None:
        """To these and no others. Call it often, as the server may come to allow one that it has refused."""
        now = time.monotonic()
        self._barred_until = {subject: until for subject, until in self._barred_until.items() if now < until}
        wanted = {subject for subject in subjects if subject.lower() not in self._barred_until}
        with suppress(nats.errors.ConnectionClosedError):
            for subject in self._subscriptions.keys() ^ wanted if self.is_up else ():
                subscriptions = self._subscriptions
                if subject in subscriptions:
                    await subscriptions.pop(subject).unsubscribe()
                elif self.is_up:
                    subscriptions[subject] = await self._client.subscribe(subject, cb=self._deliver)

    async def send(self, outgoing: Outgoing) -> None:
        """Empties the list. The bytes go out when the caller next lets the event loop turn."""
        while outgoing:
            subject, data = outgoing.pop(0)
            if self.is_up and len(data) <= self.max_payload:
                await self._client.publish(subject, data)
            elif self.is_up:
                self._warn(f"a message of {len(data):,} bytes is over the server's max_payload: raise that")

    async def close(self) -> None:
        self._task.cancel()
        if self._client is not None and self._client.is_connected:
            with suppress(nats.errors.Error):
                await self._client.flush(SEND_SECONDS)
        await self._hang_up()

    async def _deliver(self, message: Any) -> None:
        if self._failure:  # nothing may be built on a message that was half applied
            return
        try:
            await self.send(self._on_message(message.subject, message.data))
        except Exception as error:  # nats-py would carry on
            self._failure = self._failure or error
        if (task := asyncio.current_task()) and task.cancelling():  # which nats-py swallows while it waits to send
            raise asyncio.CancelledError

    async def _stay_connected(self) -> None:
        failures, refusals = Backoff(0.1, 2), Backoff(5, 120)
        while True:
            for url in list(self._servers):
                if await self._use(url) > STABLE_SECONDS:
                    failures.reset()
                    refusals.reset()
            await asyncio.sleep((refusals if self._reason is Reason.LOGIN_REFUSED else failures).delay())

    async def _use(self, url: str) -> float:
        """Until the connection ends. Returns how long it lasted."""
        client, self._error, lasted = _Client(), None, 0.0
        self._client, self._subscriptions, self._is_dialling = client, {}, True
        try:
            await client.connect(url, **self._options(url))
        except Exception as error:  # an odd greeting or key comes out of nats-py as any type at all
            self._error = self._error or error
        finally:
            self._is_dialling = False
        if client.is_connected:
            log.info("connected to %s", url)
            self._reason, self.problem = Reason.NONE, ""
            self._complaints.clear()
            began = time.monotonic()
            while client.is_connected:
                if time.monotonic() > self._warned_at + WARNING_SECONDS:
                    self.problem = ""
                await asyncio.sleep(0.01)
            self._error, lasted = client.last_error, time.monotonic() - began
            members = [server.geturl() for server in client.discovered_servers]
            self._servers = _next_servers(self._access.servers, members, url, self._servers.get(url))
        self._complain(url)
        await self._hang_up()
        return lasted

    def _options(self, url: str) -> dict[str, Any]:
        """Secrets and certificates are read again for each login."""
        access = self._access
        given = {key: reveal(access, key) for key in ("password", "token", "credentials") if getattr(access, key)}
        self._secrets = list(given.values())
        return {
            "name": self._name,
            "user": access.user,
            "password": given.get("password"),
            "token": given.get("token"),
            "user_credentials": access.credentials
            and nats.RawCredentials(given["credentials"].replace("\r", "") + "\n"),
            "tls": access.tls(),
            "tls_hostname": self._servers.get(url),
            "error_cb": self._note,
            # Its own reconnection gives up after an error from the server, and never backs off.
            "allow_reconnect": False,
            "connect_timeout": CONNECT_SECONDS,
            "ping_interval": PING_SECONDS,
            "max_outstanding_pings": PINGS_UNANSWERED,
            "pending_size": UNSENT_BYTES,
            "flush_timeout": SEND_SECONDS,
            "skip_subject_validation": True,
        }

    async def _note(self, error: Exception) -> None:
        self._error = error
        if self._is_dialling:  # or nats-py dials the same server again, while the others wait
            raise error
        if "permissions violation" in str(error):
            self._warn(f"the server refuses this user: {self._words(error)}")
            if refused := re.search(r'subscription to "(.+?)"', str(error)):
                self._barred_until[refused[1]] = time.monotonic() + RESUBSCRIBE_SECONDS

    def _warn(self, problem: str) -> None:
        self._warned_at = time.monotonic()
        if not self.problem:
            self.problem = problem
            log.error("%s", problem)

    def _complain(self, url: str) -> None:
        words = self._words(self._error)
        self._reason = Reason.LOGIN_REFUSED if "authorization" in words.lower() else Reason.DISCONNECTED
        self.problem = f"{CONNECTION_PROBLEM}{url}: {words}; will try again"
        if self.problem not in self._complaints:
            self._complaints.add(self.problem)
            log.error("%s", self.problem)

    def _words(self, error: BaseException | None) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({error.verify_message}): check the CA file"
        words = str(error or "").removeprefix("nats: ").strip("'") or "it does not answer"
        return printable(redact(words, self._secrets))

    async def _hang_up(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.close()


def _next_servers(configured: Iterable[str], members: Iterable[str], lost: str, its_name: str | None) -> Servers:
    """In the order to try them. The one that was just lost comes last, as it may take seconds to fail again.

    A cluster gives its members by address, though their certificates have the name that we first dialled.
    """
    name = its_name or (None if _is_numeric(lost) else urlparse(lost).hostname)
    servers: Servers = dict.fromkeys(configured)
    for url in members:
        servers.setdefault(url, name if _is_numeric(url) else None)
    servers.pop(lost, None)
    return servers | {lost: its_name}


def _is_numeric(url: str) -> bool:
    with suppress(ValueError):
        return bool(ip_address(urlparse(url).hostname or ""))
    return False
