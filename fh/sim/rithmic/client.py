"""What a simulated plant works with: the gateway's contracts and records, and its own client's connection."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from websockets.server import ServerProtocol

from fh.config.settings import Address
from fh.rithmic.connection.framing import MUTE, WebSocket, encode
from fh.rithmic.connection.schema import TEMPLATES, Message
from fh.rithmic.settings import RithmicFeed
from fh.sim.rithmic.broker.broker import Broker
from fh.sim.rithmic.contract import SimContract
from fh.sim.rithmic.manners import Manners
from fh.sim.rithmic.replies import NO_DATA, OK
from fh.sim.venue import Peer


@dataclass
class GatewayState:
    violations: list[str]
    manners: Manners
    broker: Broker
    feeds: list[RithmicFeed] = field(default_factory=list)
    contracts: dict[str, SimContract] = field(default_factory=dict)
    fronts: dict[tuple[str, str], SimContract] = field(default_factory=dict)  # by product and exchange
    refused_until: dict[str | Address, float] = field(default_factory=dict)  # contracts, accounts and addresses
    requests: deque[bytes] = field(default_factory=lambda: deque(maxlen=1000))
    request_count: int = 0  # other than logins and heartbeats
    logins: int = 0
    logouts: int = 0
    seq: int = 0  # one counter for every contract, so that no book's numbers are contiguous


class Client(Peer):
    def __init__(self, gateway: GatewayState) -> None:
        super().__init__()
        self.gateway = gateway
        self.manners = gateway.manners
        self.socket = WebSocket(ServerProtocol(logger=MUTE), self.outgoing)
        self.now = 0.0
        self.mute = False  # connected, and sending nothing
        self.prefixed = True
        self.wants_aggregates = False

    def is_refused(self, subject: str | Address) -> bool:
        return self.now < self.gateway.refused_until.get(subject, 0)

    def send(self, message: Message) -> None:
        if not self.mute:
            self.socket.send(encode(message, prefixed=self.prefixed))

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
