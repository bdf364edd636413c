"""One connection to a plant: the login, heartbeats, and requests matched to their replies."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import NamedTuple

from google.protobuf.unknown_fields import UnknownFieldSet
from websockets.client import ClientProtocol
from websockets.uri import parse_uri

from fh.retry.logins import Retry
from fh.rithmic.framing import MAX_MESSAGE_BYTES, MUTE, Malformed, WebSocket, decode, encode
from fh.rithmic.schema import TEMPLATES, Message, pb
from fh.rithmic.settings import RithmicFeed
from fh.session.credentials import redact, reveal
from fh.session.protocol import Endpoint, Session, SessionError
from fh.units import printable

log = logging.getLogger(__name__)

TEMPLATE_VERSION = "5.55"
CHORE_SECONDS = 0.02
MIN_HEARTBEAT_SECONDS = 0.05
PERMISSION_DENIED, NOT_LOGGED_IN = "13", "1034"
LOGIN_CAUSES = (
    "check the user, password and system, that they belong on this gateway (live or test), "
    "that Rithmic has approved app_name, and that the user has signed every agreement in R|Trader"
)
KEYS_AMONG_INSTRUMENTS = (104, 103)  # the one reply that mixes templates
REPLIES = {kind for kind in TEMPLATES.values() if "rp_code" in kind.DESCRIPTOR.fields_by_name}


class Refusal(NamedTuple):
    code: str  # empty if the server never answered
    text: str

    def __str__(self) -> str:
        return f"{self.text} (code {self.code})" if self.code else self.text


@dataclass
class _Request:
    reply_template: int
    on_done: Callable[[Refusal | None], None]
    on_frame: Callable[[Message], None] | None
    patience: float
    heard_at: float


class Plant(Session):
    """A subclass acts on `on_login`, and fills `handlers` with what to do for each class of pushed message."""

    def __init__(self, settings: RithmicFeed, infra_type: int | None) -> None:
        """With no `infra_type` it does not log in, as for the questions that come before a login."""
        Session.__init__(self, [Endpoint(settings.address, tls=settings.tls())], settings.timeout)
        self.settings = settings
        self.handlers: dict[type, Callable[[Message], None]] = {
            pb.ResponseLogin: self._on_login_reply,
            pb.Reject: self._on_reject,
            pb.ForcedLogout: self._on_forced_logout,
            pb.UserAccountUpdate: self._on_account_update,
        }
        self.now = 0.0
        self._infra_type = infra_type
        self._credentials: dict[str, str] = {}
        self._requests: dict[str, _Request] = {}
        self._numbers = itertools.count(1)
        self._heartbeat_every = self._heartbeat_at = self._chores_at = 0.0

    def on_login(self) -> None:
        self.established = True

    def on_chores(self) -> None:
        """Called every CHORE_SECONDS while logged in."""

    def count(self, counter: str, more: int = 1) -> None:
        """A feed adds to its counters."""

    def send(self, message: Message) -> None:
        self._socket.send(encode(message, prefixed=self.settings.framing == "prefixed"))

    def request(
        self,
        message: Message,
        on_done: Callable[[Refusal | None], None] = lambda _: None,
        on_frame: Callable[[Message], None] | None = None,
        patience: float | None = None,
    ) -> str:
        """Returns a tag for `forget`.

        A request for rows gives `on_frame`, which gets each frame of the reply, the last included. Only for such a
        request is "no data" a success.
        """
        tag = str(next(self._numbers))
        self._requests[tag] = _Request(message.template_id + 1, on_done, on_frame, patience or self.timeout, self.now)
        message.user_msg.append(tag)
        self.send(message)
        return tag

    def forget(self, tag: str) -> None:
        self._requests.pop(tag, None)

    def idle_limit(self) -> float | None:
        return self.timeout if self.established else None

    def on_connect(self, now: float) -> None:
        protocol = ClientProtocol(parse_uri(self.settings.url), max_size=MAX_MESSAGE_BYTES, logger=MUTE)
        protocol.send_request(protocol.connect())
        self._socket = WebSocket(protocol, self.outgoing)
        self._socket.drain()

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.now = now
        protocol = self._socket.protocol
        messages = unknown_fields = 0
        try:
            for payload in self._socket.receive(data):
                if not isinstance(payload, bytes):
                    self._on_handshake()
                    continue
                messages += 1
                if (message := decode(payload)) is None:
                    self.count("unknown_messages")
                    continue
                unknown_fields += len(UnknownFieldSet(message))
                if handler := self.handlers.get(type(message)):
                    handler(message)
                elif type(message) in REPLIES:
                    self._on_reply(message)
        except Malformed as error:
            self.count("malformed")
            raise SessionError(str(error)) from None  # there is no telling which book it was for
        finally:
            self.count("messages", messages)
            if unknown_fields:
                self.count("unknown_fields", unknown_fields)
        if protocol.handshake_exc is not None:
            raise SessionError(printable(f"the WebSocket handshake failed: {protocol.handshake_exc}"))
        if protocol.close_rcvd is not None:
            raise SessionError(f"the server closed the connection: {self._quote(str(protocol.close_rcvd))}")
        if protocol.parser_exc is not None:
            self.count("malformed")
            raise SessionError(printable(f"the server broke the WebSocket protocol: {protocol.parser_exc}"))

    def on_tick(self, now: float) -> None:
        self.now = now
        if not self.established or now < self._chores_at:
            return
        self._chores_at = now + CHORE_SECONDS
        if self._infra_type is not None and now >= self._heartbeat_at:
            self._beat()
        for tag, request in list(self._requests.items()):
            if now - request.heard_at > request.patience and tag in self._requests:  # a callback may forget others
                del self._requests[tag]
                request.on_done(Refusal("", f"no answer within {request.patience:g} s"))
        self.on_chores()

    def on_disconnect(self, error: SessionError) -> None:
        self._requests.clear()
        super().on_disconnect(error)

    def on_stop(self) -> None:
        if self.established and self._infra_type is not None:
            self.send(pb.RequestLogout())
        self._socket.close()

    def _on_handshake(self) -> None:
        if not self._socket.open:
            return
        if self._infra_type is None:
            self.on_login()
            return
        self._credentials = {key: reveal(self.settings, key) for key in ("user", "password")}
        login = pb.RequestLogin(
            **self._credentials,
            template_version=TEMPLATE_VERSION,
            app_name=self.settings.app_name,
            app_version=version("feedhandler"),
            system_name=self.settings.system,
            infra_type=self._infra_type,
        )
        self.send(login)

    def _on_login_reply(self, reply: Message) -> None:
        if self.established:
            return
        if reply.rp_code[:1] != ["0"]:
            raise self._refused(reply)
        # The answers are what shows that a quiet link is alive, so several must fit in the timeout.
        asked = reply.heartbeat_interval / 2 if reply.heartbeat_interval > 0 else self.timeout
        self._heartbeat_every = max(MIN_HEARTBEAT_SECONDS, min(asked, self.timeout / 3))
        self._beat()
        self.on_login()

    def _refusal_in(self, reply: Message, *, may_be_empty: bool = False) -> Refusal | None:
        code, *words = [printable(word) for word in reply.rp_code] or ["0"]
        text = " ".join(words)
        is_empty = (code, text.strip().lower()) == ("7", "no data")  # real failures have that code too
        return None if code == "0" or (is_empty and may_be_empty) else Refusal(code, self._quote(text) or "refused")

    def _quote(self, text: str) -> str:
        return redact(printable(text), self._credentials.values())

    def _refused(self, reply: Message) -> SessionError:
        refusal = self._refusal_in(reply) or Refusal("", "no reason given")
        # Repeating a bad password may lock the account.
        retry = Retry.MAYBE_CREDENTIALS if refusal.code == PERMISSION_DENIED else Retry.SOON
        return SessionError(f"the login was refused: {refusal}; {LOGIN_CAUSES}", retry)

    def _beat(self) -> None:
        self._heartbeat_at = self.now + self._heartbeat_every
        self.send(pb.RequestHeartbeat())

    def _on_reply(self, reply: Message) -> None:
        tag = reply.user_msg[0] if reply.user_msg else ""
        if (request := self._requests.get(tag)) is None:
            return
        expected = reply.template_id == request.reply_template
        if not expected and (reply.template_id, request.reply_template) != KEYS_AMONG_INSTRUMENTS:
            self.count("unknown_messages")
            return
        request.heard_at = self.now
        is_last = reply.rp_code and not getattr(reply, "rq_handler_rp_code", None)
        refusal = self._refusal_in(reply, may_be_empty=request.on_frame is not None) if is_last else None
        if refusal is None and request.on_frame:
            request.on_frame(reply)
        if (refusal or (is_last and expected)) and self._requests.pop(tag, None):
            request.on_done(refusal)

    def _on_reject(self, reject: Message) -> None:
        refusal = self._refusal_in(reject) or Refusal("", "rejected")
        if not self.established or refusal.code == NOT_LOGGED_IN:
            raise self._refused(reject)
        if not reject.user_msg:  # it may have been any subscription
            raise SessionError(f"the server rejected a request: {refusal}")
        if request := self._requests.pop(reject.user_msg[0], None):
            request.on_done(refusal)

    def _on_forced_logout(self, _: Message) -> None:
        cause = "this user is probably logged in elsewhere, such as in a trading platform or another feed"
        raise SessionError(f"the server forced a logout: {cause}", Retry.EVICTED)

    def _on_account_update(self, update: Message) -> None:
        facts = (update.update_type, update.access_type, update.account_status)
        log.info("the user's accounts changed: %s", " ".join(printable(fact) for fact in facts if fact))
