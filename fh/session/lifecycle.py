"""A session's attempts, logins, timeouts and failures, with no I/O. A socket or a simulation drives it."""

import logging

from fh.enums import Reason
from fh.session.protocol import Endpoint, Session, SessionError
from fh.session.retry.logins import LoginPolicy, Retry

log = logging.getLogger(__name__)

MAX_OUTGOING_BYTES = 64 << 20


class Lifecycle:
    """Call `next_endpoint` until it gives one, and then `connected`, `received` and `tick` until `dropped`.

    Those three raise SessionError to end the connection.
    """

    def __init__(self, session: Session, policy: LoginPolicy, *, persistent: bool = True) -> None:
        """Unless `persistent`, `dropped` raises a failure instead of logging it."""
        self.session = session
        self._policy = policy
        self._persistent = persistent
        self._address = ""
        self._connected_at = self._quiet_since = 0.0
        self._logged_in = False
        self._complaints: set[str] = set()  # since the last login: each is logged once

    def next_endpoint(self, now: float) -> Endpoint | None:
        """Where to dial, if it is time to."""
        if not self.session.may_dial():
            return None
        endpoints = self.session.endpoints
        for index, endpoint in enumerate(endpoints):
            if now >= self._policy.ready_at(str(endpoint.address)):
                endpoints.insert(0, endpoints.pop(index))
                self._address = str(endpoint.address)
                self._policy.dialling(self._address, now)
                self._policy.show_wait(0)
                return endpoint
        self._policy.show_wait(min(map(self._policy.ready_at, self._addresses)))
        if not self._address:  # the wait is an earlier process's, so say why there is one
            self._address = self._addresses[0]
            if failure := self._policy.last_failure(self._address):
                self._report(SessionError(failure[1], failure[0]))
        return None

    def connected(self, now: float) -> None:
        self._connected_at = self._quiet_since = now
        self.session.on_connect(now)

    def received(self, data: bytes, ts_recv: int, now: float) -> None:
        if not data:
            raise SessionError("the server closed the connection")
        self._quiet_since = now
        self.session.on_data(data, ts_recv, now)

    def tick(self, now: float) -> None:
        session = self.session
        session.on_tick(now)
        if len(session.outgoing) > MAX_OUTGOING_BYTES:
            raise SessionError("the server has stopped reading")
        if not session.established and now - self._connected_at > session.timeout:
            raise SessionError(f"the login did not finish within {session.timeout:g} s")
        limit = session.idle_limit()
        if limit is None:
            self._quiet_since = now
        elif now - self._quiet_since > limit:
            raise SessionError(f"the server has been silent for {limit:g} s", reason=Reason.SILENT)
        self._note_login(now)

    def dropped(self, cause: Exception, now: float) -> None:
        """The connection, or the attempt at one, has ended."""
        self._note_login(now)
        known = cause if isinstance(cause, SessionError) else SessionError(getattr(cause, "strerror", "") or str(cause))
        error = SessionError(f"{self._address}: {known}", known.retry, known.reason)
        self._policy.failed(self._address, error.retry, str(error), now, self._addresses)
        if error.retry is not Retry.NOW and self._addresses[0] == self._address:
            self.session.endpoints.append(self.session.endpoints.pop(0))
        self._logged_in = False
        self._report(error)

    @property
    def _addresses(self) -> list[str]:
        return [str(endpoint.address) for endpoint in self.session.endpoints]

    def _note_login(self, now: float) -> None:
        if not self.session.established:
            return
        if not self._logged_in:
            self._logged_in = True
            self._policy.logged_in(now)
            self._complaints.clear()
            if self._persistent:
                log.info("logged in to %s", self._address)
        self._policy.lasted(self._address, now - self._connected_at)

    def _report(self, error: SessionError) -> None:
        is_failure = error.retry is not Retry.NOW
        if is_failure and self._persistent:
            hopeless = self._policy.is_hopeless(self._addresses)
            outlook = "not trying again until the feed is restarted" if hopeless else "will try again"
            error = SessionError(f"{error}; {outlook}", error.retry, error.reason)
        self.session.outgoing.clear()
        self.session.on_disconnect(error)
        self.session.established = False
        if is_failure and not self._persistent:
            raise error from None
        if is_failure and str(error) not in self._complaints:
            self._complaints.add(str(error))
            log.error("%s", error)
