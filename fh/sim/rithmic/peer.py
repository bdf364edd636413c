"""The gateway's end of one connection: the WebSocket, the login, and the rules that a client must keep."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from google.protobuf.unknown_fields import UnknownFieldSet
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol

from fh.rithmic.framing import MUTE, Malformed, WebSocket, decode, encode
from fh.rithmic.schema import TEMPLATES, Message, pb
from fh.sim.rithmic.history import HistoryPlant
from fh.sim.rithmic.replies import NO_DATA, OK, Violation, need
from fh.sim.rithmic.ticker import TickerPlant
from fh.sim.venue import Peer

if TYPE_CHECKING:
    from fh.sim.rithmic.gateway import Gateway

DENIED = ("13", "permission denied")
LOGIN_FIELDS = ("template_version", "user", "password", "app_name", "app_version", "system_name", "infra_type")


class GatewayPeer(Peer):
    def __init__(self, gateway: "Gateway") -> None:
        super().__init__()
        self.gateway = gateway
        self.quirks = gateway.quirks
        self.plant: TickerPlant | HistoryPlant | None = None
        self.socket = WebSocket(ServerProtocol(logger=MUTE), self.outgoing)
        self.now = self._heard_at = 0.0
        self.mute = False  # alive, and sending nothing
        self._prefixed = True
        self._handlers: dict[type, Callable[[Message], None]] = {
            pb.RequestRithmicSystemInfo: self._system_info,
            pb.RequestRithmicSystemGatewayInfo: self._gateway_info,
            pb.RequestLogin: self._login,
        }
        gateway.peers.append(self)

    def send(self, message: Message) -> None:
        if not self.mute:
            self.socket.send(encode(message, prefixed=self._prefixed))

    def reply(self, request: Message, code: tuple[str, ...] = OK, **fields: Any) -> None:
        """The last frame of a reply, or its only one."""
        self.send(TEMPLATES[request.template_id + 1](user_msg=request.user_msg, rp_code=code, **fields))

    def row(self, request: Message, **fields: Any) -> None:
        self.send(TEMPLATES[request.template_id + 1](user_msg=request.user_msg, rq_handler_rp_code=OK, **fields))

    def rows(self, request: Message, rows: list[dict[str, Any]]) -> None:
        for row in rows:
            self.row(request, **row)
        self.reply(request, OK if rows else NO_DATA)

    def hang_up(self) -> None:
        self.socket.close()
        self.closing = True

    def on_data(self, data: bytes, now: float) -> None:
        self.now = self._heard_at = now
        protocol = self.socket.protocol
        for payload in self.socket.receive(data):
            if isinstance(payload, bytes):
                self._on_payload(payload)
            elif isinstance(payload, Request) and isinstance(protocol, ServerProtocol):
                protocol.send_response(protocol.accept(payload))
                self.socket.drain()
        self.closing |= protocol.state is State.CLOSED or protocol.close_expected()

    def on_tick(self, now: float) -> None:
        self.now = now
        if isinstance(self.plant, HistoryPlant):
            self.plant.on_tick(now)
        if self.plant and not self.closing and now - self._heard_at > 2 * self.quirks.heartbeat_interval:
            self.gateway.violations.append("the client sent no heartbeat")
            self.hang_up()

    def _on_payload(self, payload: bytes) -> None:
        self._prefixed = payload[:1] == b"\0"
        request = None
        try:
            request = decode(payload)
            if request is None or len(UnknownFieldSet(request)):
                raise Violation("a request has an unknown template or field")
            self.gateway.requests.append(payload)
            if request.template_id in self.quirks.refusals:
                if refusal := self.quirks.refusals[request.template_id]:
                    self.reply(request, refusal)
            elif handler := self._handlers.get(type(request)):
                handler(request)
            elif self.plant is None:
                raise Violation("invalid operation before login.", "1034")
            else:
                raise Violation(f"template {request.template_id} is not served on this plant")
        except (Violation, Malformed) as error:
            self.gateway.violations.append(str(error))
            code = error.code if isinstance(error, Violation) else "1"
            self.send(pb.Reject(user_msg=getattr(request, "user_msg", ()), rp_code=[code, str(error)]))

    def _system_info(self, request: Message) -> None:
        self.reply(request, system_name=sorted({feed.system for feed in self.gateway.feeds}))
        self.hang_up()

    def _gateway_info(self, request: Message) -> None:
        need(request, "system_name")
        urls = [feed.url for feed in self.gateway.feeds if feed.system == request.system_name][:1]
        self.reply(request, OK if urls else NO_DATA, gateway_name=["Simulator"] * len(urls), gateway_uri=urls)
        self.hang_up()

    def _login(self, request: Message) -> None:
        need(request, *LOGIN_FIELDS)
        self.gateway.logins += 1
        plants: dict[int, type[TickerPlant | HistoryPlant]] = {
            request.TICKER_PLANT: TickerPlant,
            request.HISTORY_PLANT: HistoryPlant,
        }
        accounts = [(feed.system, feed.user.reveal(), feed.password.reveal()) for feed in self.gateway.feeds]
        if (request.system_name, request.user, request.password) not in accounts or request.infra_type not in plants:
            self.reply(request, DENIED)
            return
        self.plant = plants[request.infra_type](self)
        self._handlers = self.plant.handlers | {pb.RequestHeartbeat: self.reply, pb.RequestLogout: self._logout}
        self.reply(request, template_version="5.55", heartbeat_interval=self.quirks.heartbeat_interval)

    def _logout(self, request: Message) -> None:
        self.reply(request)
        self.gateway.logouts += 1
        self.plant, self._handlers = None, {}
