"""One simulated gateway: its contracts, and the clients that are connected to it."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator

from fh.config.settings import Address
from fh.enums import Kind, Side
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.settings import FRONT, UNDERLYING, RithmicFeed, Symbol
from fh.sim.market import Action
from fh.sim.rithmic.account_plants import BrokerPlant
from fh.sim.rithmic.broker.broker import Broker, User
from fh.sim.rithmic.client import GatewayState
from fh.sim.rithmic.contract import BY_ORDER, UPDATES, Push, SimContract
from fh.sim.rithmic.manners import Manners
from fh.sim.rithmic.peer import GatewayPeer
from fh.sim.rithmic.repository import AGREEMENTS, CAPACITIES
from fh.sim.rithmic.ticker import TickerPlant, front_month_fields

MONTHS = ("H7", "M7", "U7", "Z7")
OPTIONS = ("C5000", "P5000")
UNKNOWN_TEMPLATE = 358
UNKNOWN_FIELD = b"\x08\x01"  # field 1, which no template has


class Gateway(GatewayState):
    def __init__(self, rng: random.Random, violations: list[str], manners: Manners, *, new_user: bool = False) -> None:
        user = User(is_approved=False) if new_user else User(dict.fromkeys(AGREEMENTS, CAPACITIES[0]))
        broker = Broker(copy.copy(rng), user, self._push_to_account)  # so that accounts leave the market as it is
        super().__init__(violations, manners, broker)
        self.peers: list[GatewayPeer] = []
        self.on_change: Callable[[SimContract], None] = lambda _: None
        self.lag = 0.0  # how long ago its pushes were stamped
        self._rng = rng

    def serve(self, feed: RithmicFeed) -> None:
        self.feeds.append(feed)
        for account in feed.accounts:
            self.broker.open_account(account)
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
            self.contracts[name] = SimContract(symbol, exchange, self._rng, self.manners)
            self.seq += 1 + self.manners.opening_steps
            self.contracts[name].seq, self.contracts[name].on_action = self.seq, self.broker.on_action
            self.on_change(self.contracts[name])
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

    def accept(self, address: Address) -> GatewayPeer:
        self.peers.append(GatewayPeer(self, address))
        return self.peers[-1]

    def tickers(self) -> list[tuple[GatewayPeer, TickerPlant]]:
        return [(peer, peer.plant) for peer in self.peers if isinstance(peer.plant, TickerPlant)]

    def advance(self, count: int, now: float) -> None:
        self.peers = [peer for peer in self.peers if not peer.closed]
        if count and self.contracts:
            for contract in self._rng.choices(list(self.contracts.values()), k=count):
                self.trade(contract, now)
        for _, plant in self.tickers():
            plant.send_snapshots(now)

    def trade(self, contract: SimContract, now: float) -> None:
        self.seq += 1
        self.push(contract, contract.step(self.seq, now - self.lag))
        self.on_change(contract)

    def push(self, contract: SimContract, pushes: list[Push]) -> None:
        for _, plant in self.tickers():
            for bits, message in pushes:
                plant.push(contract, bits, message)

    def broker_plants(self) -> list[BrokerPlant]:
        return [peer.plant for peer in self.peers if isinstance(peer.plant, BrokerPlant)]

    def revoke(self, account: str, until: float) -> None:
        self.refused_until[account] = until
        for plant in self.broker_plants():
            plant.revoke(account)

    def _push_to_account(self, message: Message) -> None:
        for plant in self.broker_plants():
            plant.push(message)

    def inject(self, fault: str, now: float) -> None:
        if fault == "roll":
            self._roll()
        elif fault == "lost-fill":
            self.broker.fills_to_lose += 1
        elif fault == "unreadable-order" and self.broker.accounts:
            self.broker.garble()
        elif fault == "damage" and self.contracts:
            self.damage(self._rng.choice(list(self.contracts.values())), now)
        for peer in self.peers:
            match fault if peer.plant and (fault == "disconnect" or not peer.mute) else None:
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

    def delete_unknown_order(self, contract: SimContract, now: float) -> None:
        self.seq += 1
        self.push(contract, [(BY_ORDER, contract.order_update(Action(Kind.DELETE, 0, Side.BID, 0, 0), self.seq, now))])

    def tear_batch(self, contract: SimContract, now: float) -> None:
        """Trade until there is a batch of levels, and leave out its beginning."""
        is_torn = False
        while not is_torn:
            self.seq += 1
            pushes = contract.step(self.seq, now - self.lag)
            kept = [push for push in pushes if push[0] != UPDATES.ORDER_BOOK or push[1].update_type != push[1].BEGIN]
            is_torn = len(kept) < len(pushes)
            self.push(contract, kept)
            self.on_change(contract)

    def withdraw_depth(self, contract: SimContract, now: float) -> None:
        """Say that there is no book, and then send it."""
        none = pb.OrderBook(symbol=contract.symbol, exchange=contract.exchange, update_type=pb.OrderBook.NO_BOOK)
        stored = [push for push in contract.stored_state(now) if push[0] == UPDATES.ORDER_BOOK]
        self.push(contract, [(UPDATES.ORDER_BOOK, none), *stored])

    def damage(self, contract: SimContract, now: float) -> None:
        end = pb.OrderBook(symbol=contract.symbol, exchange=contract.exchange, update_type=pb.OrderBook.END)
        pushes = [(UPDATES.ORDER_BOOK, end)]
        for order_id, order in list(contract.book.orders.items())[:1]:
            self.seq += 1
            pushes.append((BY_ORDER, contract.order_update(Action(Kind.ADD, order_id, *order), self.seq, now)))
        self.push(contract, pushes)
