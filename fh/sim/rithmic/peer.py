"""The gateway's end of one connection: the WebSocket, the login, and the rules that a client must keep."""

from collections import deque
from collections.abc import Callable
from functools import partial

from google.protobuf.unknown_fields import UnknownFieldSet
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol

from fh.config.settings import Address
from fh.rithmic.connection.framing import Malformed, decode
from fh.rithmic.connection.schema import Message, pb
from fh.sim.rithmic.account_plants import BrokerPlant, OrderPlant, PnlPlant
from fh.sim.rithmic.client import Client, GatewayState
from fh.sim.rithmic.history import HistoryPlant
from fh.sim.rithmic.replies import DENIED, NO_DATA, OK, Violation, need
from fh.sim.rithmic.repository import AGREEMENTS, RepositoryPlant, list_entitlements
from fh.sim.rithmic.ticker import TickerPlant

LOGIN_FIELDS = ("template_version", "user", "password", "app_name", "app_version", "system_name", "infra_type")

AnyPlant = TickerPlant | HistoryPlant | BrokerPlant | RepositoryPlant


class GatewayPeer(Client):
    def __init__(self, gateway: GatewayState, address: Address) -> None:
        super().__init__(gateway)
        self.address = address
        self.plant: AnyPlant | None = None
        self._heard_at = 0.0
        self._waiting: deque[Message] = deque()  # requests that are served in turn
        self._handlers: dict[type, Callable[[Message], None]] = {
            pb.RequestRithmicSystemInfo: self._system_info,
            pb.RequestRithmicSystemGatewayInfo: self._gateway_info,
            pb.RequestLogin: self._login,
        }

    def on_data(self, data: bytes, now: float) -> None:
        self.now = self._heard_at = now
        if self.mute:
            return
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
        if isinstance(self.plant, HistoryPlant | BrokerPlant):
            self.plant.on_tick(now)
        while isinstance(plant := self.plant, TickerPlant) and self._waiting and not plant.unsent:
            if now < plant.busy_until + self.manners.answer_seconds:
                break
            plant.busy_until += self.manners.answer_seconds
            self._serve(self._waiting.popleft())
        if self.plant and not self.closing and now - self._heard_at > 2 * self.manners.heartbeat_interval:
            self.gateway.violations.append("the client sent no heartbeat")
            self.hang_up()

    def _on_payload(self, payload: bytes) -> None:
        self.prefixed = payload[:1] == b"\0"
        try:
            request = decode(payload)
        except Malformed as error:
            self._reject(None, Violation(str(error)))
            return
        if request is None or len(UnknownFieldSet(request)):
            self._reject(request, Violation("a request has an unknown template or field"))
            return
        self.gateway.requests.append(payload)
        is_work = not isinstance(request, pb.RequestLogin | pb.RequestHeartbeat | pb.RequestLogout)
        self.gateway.request_count += is_work
        if is_work and isinstance(self.plant, TickerPlant):
            if not (self._waiting or self.plant.unsent):
                self.plant.busy_until = self.now
            if self.manners.answer_seconds or self.manners.row_seconds:
                self._waiting.append(request)
                return
        self._serve(request)

    def _serve(self, request: Message) -> None:
        try:
            if request.template_id in self.manners.refusals:
                if refusal := self.manners.refusals[request.template_id]:
                    self.reply(request, refusal)
            elif handler := self._handlers.get(type(request)):
                handler(request)
            elif self.plant is None:
                raise Violation("invalid operation before login.", "1034")
            else:
                raise Violation(f"template {request.template_id} is not served on this plant")
        except Violation as violation:
            self._reject(request, violation)

    def _reject(self, request: Message | None, violation: Violation) -> None:
        self.gateway.violations.append(str(violation))
        self.send(pb.Reject(user_msg=getattr(request, "user_msg", ()), rp_code=[violation.code, str(violation)]))

    def _heartbeat(self, request: Message) -> None:
        if self.manners.answers_heartbeats:
            self.reply(request)

    def _system_info(self, request: Message) -> None:
        systems = sorted({feed.system for feed in self.gateway.feeds})
        self.reply(request, system_name=systems, has_aggregated_quotes=[True] * len(systems))
        self.hang_up()

    def _gateway_info(self, request: Message) -> None:
        need(request, "system_name")
        urls = [feed.url for feed in self.gateway.feeds if feed.system == request.system_name][:1]
        self.reply(request, OK if urls else NO_DATA, gateway_name=["Simulator"] * len(urls), gateway_uri=urls)
        self.hang_up()

    def _login(self, request: Message) -> None:
        need(request, *LOGIN_FIELDS)
        self.gateway.logins += 1
        self.wants_aggregates = request.aggregated_quotes
        if self.wants_aggregates and request.infra_type != request.TICKER_PLANT:
            raise Violation("only the ticker plant has aggregated quotes")
        plants: dict[int, type[AnyPlant]] = {
            request.TICKER_PLANT: TickerPlant,
            request.HISTORY_PLANT: HistoryPlant,
            request.ORDER_PLANT: OrderPlant,
            request.PNL_PLANT: PnlPlant,
            request.REPOSITORY_PLANT: RepositoryPlant,
        }
        accounts = [(feed.system, feed.user.reveal(), feed.password.reveal()) for feed in self.gateway.feeds]
        is_known = (request.system_name, request.user, request.password) in accounts and request.infra_type in plants
        if not is_known or self.is_refused(self.address) or not self._is_admitted(request):
            self.reply(request, DENIED)
            return
        self.plant = plants[request.infra_type](self)
        self._handlers = self.plant.handlers | {pb.RequestHeartbeat: self._heartbeat, pb.RequestLogout: self._logout}
        self._handlers[pb.RequestListExchangePermissions] = partial(list_entitlements, self)
        self.reply(request, template_version="5.55", heartbeat_interval=self.manners.heartbeat_interval)

    def _is_admitted(self, login: Message) -> bool:
        user = self.gateway.broker.user
        if login.infra_type == login.REPOSITORY_PLANT:
            return True
        return len(user.accepted) == len(AGREEMENTS) and (user.is_approved or login.infra_type == login.ORDER_PLANT)

    def _logout(self, request: Message) -> None:
        self.reply(request)
        self.gateway.logouts += 1
        self.plant, self._handlers = None, {}
