"""One simulated gateway: its contracts, and the clients that are connected to it."""

import random
import time
from collections import deque
from collections.abc import Iterable, Iterator

from fh.enums import Kind
from fh.rithmic.schema import pb
from fh.rithmic.settings import FRONT, UNDERLYING, RithmicFeed, Symbol
from fh.sim.market import Action
from fh.sim.rithmic.contract import BY_ORDER, UPDATES, Push, SimContract
from fh.sim.rithmic.peer import GatewayPeer
from fh.sim.rithmic.replies import Quirks
from fh.sim.rithmic.ticker import TickerPlant, front_month_fields

MONTHS = ("H7", "M7", "U7", "Z7")
OPTIONS = ("C5000", "P5000")
OPENING_STEPS = 100
UNKNOWN_TEMPLATE = 358
UNKNOWN_FIELD = b"\x08\x01"  # field 1, which no template has


class Gateway:
    def __init__(self, rng: random.Random, violations: list[str]) -> None:
        self.violations = violations
        self.quirks = Quirks()
        self.feeds: list[RithmicFeed] = []
        self.contracts: dict[str, SimContract] = {}
        self.fronts: dict[tuple[str, str], SimContract] = {}  # by product and exchange
        self.peers: list[GatewayPeer] = []
        self.requests: deque[bytes] = deque(maxlen=1000)
        self.logins = self.logouts = 0
        self._rng = rng
        self._seq = 0  # one counter for every contract, so that no book's numbers are contiguous

    def serve(self, feed: RithmicFeed) -> None:
        self.feeds.append(feed)
        for symbol, exchange, scope, _ in map(Symbol.parse, feed.symbols):
            if scope == FRONT:
                self.fronts[symbol, exchange] = self.list_contract(symbol + MONTHS[0], exchange)
            elif scope == UNDERLYING:
                for option in OPTIONS:
                    self.list_contract(f"{symbol} {option}", exchange).underlying = symbol
            else:
                self.list_contract(symbol, exchange)

    def list_contract(self, symbol: str, exchange: str) -> SimContract:
        name = f"{symbol}@{exchange}"
        if name not in self.contracts:
            self.contracts[name] = SimContract(symbol, exchange, self._rng, self.quirks)
            for _ in range(OPENING_STEPS):
                self.trade(self.contracts[name], time.time())
        return self.contracts[name]

    def selected(self, symbols: Iterable[str]) -> Iterator[SimContract]:
        """The contracts that a config's symbols stand for just now."""
        for symbol, exchange, scope, _ in map(Symbol.parse, symbols):
            if scope == FRONT:
                yield self.fronts[symbol, exchange]
            elif scope == UNDERLYING:
                yield from (c for c in self.contracts.values() if (c.underlying, c.exchange) == (symbol, exchange))
            else:
                yield self.contracts[f"{symbol}@{exchange}"]

    def accept(self) -> GatewayPeer:
        return GatewayPeer(self)

    def tickers(self) -> list[tuple[GatewayPeer, TickerPlant]]:
        return [(peer, peer.plant) for peer in self.peers if isinstance(peer.plant, TickerPlant)]

    def advance(self, count: int, now: float) -> None:
        self.peers = [peer for peer in self.peers if not peer.closed]
        if self.contracts:
            for contract in self._rng.choices(list(self.contracts.values()), k=count):
                self.trade(contract, now)
        for _, plant in self.tickers():
            plant.send_snapshots()

    def trade(self, contract: SimContract, now: float) -> None:
        self._seq += 1
        self.push(contract, contract.step(self._seq, now))

    def push(self, contract: SimContract, pushes: list[Push]) -> None:
        for _, plant in self.tickers():
            for bits, message in pushes:
                plant.push(contract, bits, message)

    def inject(self, fault: str) -> None:
        if fault == "roll":
            self._roll()
        elif fault == "damage" and self.contracts:
            self._damage(self._rng.choice(list(self.contracts.values())))
        for peer in self.peers:
            match fault if peer.plant else None:
                case "disconnect":
                    peer.closing = True
                case "silence":
                    peer.mute = True
                case "garbage":
                    peer.socket.send(b"\xff" * 9)
                case "unknown":
                    peer.socket.send(pb.Envelope(template_id=UNKNOWN_TEMPLATE).SerializeToString())
                    peer.socket.send(pb.UserAccountUpdate(template_id=76).SerializeToString() + UNKNOWN_FIELD)
                case "forced-logout":
                    peer.send(pb.ForcedLogout())
                    peer.plant = None

    def _roll(self) -> None:
        for (product, exchange), old in self.fronts.items():
            month = MONTHS[(MONTHS.index(old.symbol[-2:]) + 1) % len(MONTHS)]
            front = self.fronts[product, exchange] = self.list_contract(product + month, exchange)
            for peer, plant in self.tickers():
                if plant.follows_rolls:
                    peer.send(pb.FrontMonthContractUpdate(**front_month_fields(product, front)))

    def _damage(self, contract: SimContract) -> None:
        end = pb.OrderBook(symbol=contract.symbol, exchange=contract.exchange, update_type=pb.OrderBook.END)
        pushes = [(UPDATES.ORDER_BOOK, end)]
        for order_id, order in list(contract.book.orders.items())[:1]:
            self._seq += 1
            pushes.append((BY_ORDER, contract.order_update(Action(Kind.ADD, order_id, *order), self._seq, time.time())))
        self.push(contract, pushes)
