"""A simulated Lightspeed Book Engine, which spells its lines in every way that the protocol allows."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from fh.enums import Kind, Side
from fh.lightspeed.clock import to_stamp
from fh.lightspeed.settings import ECNS, LightspeedFeed, split_symbol
from fh.settings import Address
from fh.sim.market import Expected, Order, OrderFlow
from fh.sim.venue import DEFAULT_SYMBOLS, Peer, Plan, Venue
from fh.units import to_text

OPENING_STEPS = 200
HEARTBEAT_SECONDS = 0.2
ANSWER_SECONDS = 5.0
IMBALANCE_SHARE = 0.01
SIDES = {Side.BID: "B", Side.ASK: "S", Side.NONE: "X"}


class Listing:
    """One symbol's order flow on one ECN, as lines."""

    def __init__(self, symbol: str, rng: random.Random) -> None:
        self.symbol = symbol
        self.ticker, self.ecn = split_symbol(symbol)
        self.flow = OrderFlow(rng)
        self._rng = rng
        for _ in range(OPENING_STEPS):
            self.flow.step()

    def line(self, kind: str, *fields: object) -> str:
        return "|".join(map(str, (kind, self.ecn, self.ticker, *fields)))

    def snapshot(self, stamp: int) -> list[str]:
        return [*(self._add(number, order, stamp) for number, order in self.flow.book.orders.items()), self.line("ES")]

    def step(self, stamp: int) -> list[str]:
        action, orders = self.flow.step(), self.flow.book.orders
        named = SIDES[action.side], _order_id(action.order_id)
        if action.kind == Kind.ADD:
            return [self._add(action.order_id, orders[action.order_id], stamp)]
        if action.kind == Kind.TRADE:
            return [self.line("ET", SIDES[action.side], self._price(action.price), action.size, stamp)]
        if action.kind == Kind.EXECUTE:
            return [self.line("EE", *named, action.size, stamp)]
        if order := orders.get(action.order_id):
            reset = "F" if action.kind == Kind.CANCEL else "T"
            return [self.line("ER", *named, order.size, self._price(order.price), reset, stamp)]
        replacement = [self._add(action.new_id, orders[action.new_id], stamp)] if action.new_id else []
        return [self.line("EX", *named, action.size, stamp), *replacement]

    def imbalance(self, stamp: int) -> str:
        side, size = self._rng.choice("BS"), 100 * self._rng.randrange(1, 100)
        price = self._price(max((order.price for order in self.flow.book.orders.values()), default=0))
        if self.ecn == "ARCA":
            return f"AI|{self.ticker}|{price}|5000|{side}{size}|{side}100|C|0|{stamp}"
        return f"NI|{self.ticker}|5000|{size}|{side}|{price}|{price}|{price}|C|L|{stamp}"

    def _add(self, number: int, order: Order, stamp: int) -> str:
        tail = self._rng.choice(((), (), ("NSDQ",), ("NSDQ", "extra")))
        return self.line("EA", SIDES[order.side], _order_id(number), order.size, self._price(order.price), stamp, *tail)

    def _price(self, price: int) -> str:
        text = str(to_text(price))
        return self._rng.choice((text, text, f"P{text}", f"0{text}", f"{text}0" if "." in text else f"{text}.0"))


def _order_id(number: int) -> str:
    """Neighbours differ only in ways that a careless client would overlook."""
    stem = number // 4
    return (f"{stem}", f"0{stem}", f"A{stem}", f"{stem + 2**64}")[number % 4]


@dataclass
class Engine:
    """What stands behind one address."""

    logins: set[tuple[str, ...]]
    listings: dict[str, Listing]
    violations: list[str]
    rng: random.Random
    clients: list["Client"] = field(default_factory=list)  # logged in
    cut_snapshot: bool = False


class Client(Peer):
    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self.books: set[str] = set()
        self.imbalances: set[str] = set()
        self.silent_until = 0.0
        self.unsent = bytearray()
        self._engine = engine
        self._received = b""
        self._heartbeat: str | None = None  # the one that is still to be answered
        self._beat_at = 0.0

    def send(self, *lines: str) -> None:
        for line in () if self.closing else lines:
            self.unsent += line.encode() + self._engine.rng.choice((b"\n", b"\r\n"))

    def on_tick(self, now: float) -> None:
        if now < self.silent_until and not self.closing:
            self._beat_at = now
            return
        if self._heartbeat is not None:
            self.closing |= now - self._beat_at > ANSWER_SECONDS
        elif self in self._engine.clients and now - self._beat_at > HEARTBEAT_SECONDS:
            self._heartbeat, self._beat_at = str(to_stamp(now)), now
            self.send(f"_H|{self._heartbeat}")
        self.outgoing += self.unsent
        self.unsent.clear()

    def on_data(self, data: bytes, now: float) -> None:
        *lines, self._received = (self._received + data).split(b"\n")
        for line in lines:
            fields = line.removesuffix(b"\r").decode("latin-1").split("|")
            if not self.closing and not self._serve(fields, now):
                self._engine.violations.append(f"a {fields[0][:2]!r} line that is malformed or out of turn")
                self.send("&E|Syntax_error")

    def _serve(self, fields: list[str], now: float) -> bool:
        """False if the request breaks the protocol."""
        is_known = self in self._engine.clients
        match fields:
            case ["VI", user, password, version] if version and not is_known:
                if (user, password) in self._engine.logins:
                    self._engine.clients.append(self)
                    self.send("VA|INET|Welcome")
                else:
                    self.send(f"VX|INET|Invalid_login|{user}/{password}")
            case ["_h", theirs, ours] if theirs == self._heartbeat and ours.isdigit():
                self._heartbeat = None
            case ["SS", ticker, ecn] if is_known and ecn in ECNS and f"{ticker}@{ecn}" not in self.books:
                self._subscribe(f"{ticker}@{ecn}", now)
            case ["SQ", ticker, ecn] if is_known and ecn in ECNS:
                self.books.discard(f"{ticker}@{ecn}")
            case ["iS", "ARCA" | "INET" as ecn] if is_known and ecn not in self.imbalances:
                self.imbalances.add(ecn)
            case ["iQ", ecn] if ecn in self.imbalances:
                self.imbalances.remove(ecn)
            case _:
                return False
        return True

    def _subscribe(self, symbol: str, now: float) -> None:
        engine = self._engine
        if symbol not in engine.listings:
            self.send("&E|Unknown_symbol")
            return
        self.books.add(symbol)
        lines = engine.listings[symbol].snapshot(to_stamp(now))
        self.send(*lines[: len(lines) // 2] if engine.cut_snapshot else lines)
        self.closing, engine.cut_snapshot = engine.cut_snapshot, False


class LightspeedVenue(Venue):
    FAULTS: ClassVar[dict[str, str]] = {
        "ecn-hang-up": "the Book Engine drops its connections",
        "ecn-silent": "the Book Engine holds everything back for a while",
        "ecn-cut-snapshot": "the Book Engine hangs up, and does so again in the middle of a snapshot",
        "ecn-clear": "a book is cleared and sent again",
        "ecn-malformed": "an order's price is not a number",
        "ecn-unknown-order": "an order that was never added is cancelled",
        "ecn-endless-line": "a line goes on far past any real length",
    }

    def __init__(self, feeds: dict[str, LightspeedFeed], plan: Plan) -> None:
        super().__init__(feeds, plan)
        self.engines: dict[Address, Engine] = {}
        for feed in feeds.values():
            engine = self.engines.setdefault(feed.address, Engine(set(), {}, self.violations, self.rng))
            engine.logins.add(tuple(secret.reveal().replace(" ", "_") for secret in (feed.user, feed.password)))
            for symbol in (*feed.symbols, *(f"{ticker}@INET" for ticker in DEFAULT_SYMBOLS)):
                if symbol not in engine.listings:
                    engine.listings[symbol] = Listing(symbol, self.rng)

    @classmethod
    def demo_config(cls, free_address: Callable[[], Address]) -> str:
        return (
            f'[feeds.ecn]\nsource = "lightspeed"\naddress = "{free_address()}"\nuser = "demo"\npassword = "demo"\n'
            'symbols = ["AAPL@INET", "AAPL@ARCA"]\nmax_instruments = 16\nmax_orders = 2000\nmax_levels = 1000\n'
            "event_ring = 16384\nupdate_ring = 4096\n"
        )

    def listeners(self) -> dict[Address, Callable[[], Peer]]:
        return {address: partial(Client, engine) for address, engine in self.engines.items()}

    def expected(self, feed: str) -> dict[str, Expected]:
        """With no volume: a snapshot does not say what traded before it."""
        listings = self.engines[self.feeds[feed].address].listings
        return {name: listings[name].flow.book.expected()._replace(volume=None) for name in self.feeds[feed].symbols}

    def advance(self, now: float) -> list[tuple[Address, bytes]]:
        count, stamp = self.due(now), to_stamp(now)
        for engine in self.engines.values():
            engine.clients = [client for client in engine.clients if not client.closed]
            for listing in self.rng.choices(list(engine.listings.values()), k=count):
                lines = listing.step(stamp)
                for client in engine.clients:
                    if listing.symbol in client.books:
                        client.send(*lines)
                    if listing.ecn in client.imbalances and self.rng.random() < IMBALANCE_SHARE:
                        client.send(listing.imbalance(stamp))
        return []

    def inject(self, fault: str, now: float, seconds: float | None = None) -> None:
        """On every client. `seconds` is how long, for a fault that lasts."""
        stamp = to_stamp(now)
        for engine in self.engines.values():
            for client in engine.clients:
                listing = engine.listings[self.rng.choice(sorted(client.books))] if client.books else None
                match fault:
                    case "ecn-hang-up":
                        client.closing = True
                    case "ecn-silent":
                        client.silent_until = now + (seconds or self.rng.uniform(0.01, 0.4))
                    case "ecn-cut-snapshot":
                        engine.cut_snapshot = client.closing = True
                    case "ecn-clear" if listing:
                        client.send(listing.line("EC"), *listing.snapshot(stamp))
                    case "ecn-malformed" if listing:
                        client.send(listing.line("EA", "B", "Z1", 100, "1.2.3", stamp))
                    case "ecn-unknown-order" if listing:
                        client.send(listing.line("EX", "B", "Z1", 100, stamp))
                    case "ecn-endless-line":
                        client.unsent += b"9" * 10_000
