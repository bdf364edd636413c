"""The Book Engine's side of each conversation, and the faults that can befall it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

from fh.config.settings import Address
from fh.lightspeed.clock import to_stamp
from fh.lightspeed.settings import ECNS, LightspeedFeed
from fh.sim.lightspeed.listing import Listing
from fh.sim.market import Expected, ReferenceBook
from fh.sim.pacing import Manners, PacedPeer
from fh.sim.venue import DEFAULT_SYMBOLS, Peer, Plan, Venue

PROMPT = Manners(heartbeat_seconds=0.2)
ANSWER_SECONDS = 5.0
IMBALANCE_SHARE = 0.01


@dataclass
class Engine:
    """What stands behind one address."""

    logins: set[tuple[str, ...]]
    listings: dict[str, Listing]
    venue: "LightspeedVenue"
    clients: list["Client"] = field(default_factory=list)  # logged in
    cut_snapshot: bool = False
    refuses_until: float = 0.0  # every login
    breaks_next: bool = False  # the next connection gets nothing but errors


class Client(PacedPeer):
    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.venue.manners)
        self.books: set[str] = set()
        self.imbalances: set[str] = set()
        self._engine, self._venue = engine, engine.venue
        self._is_broken, engine.breaks_next = engine.breaks_next, False
        self._unserved: set[str] = set()  # subscribed, and yet to have a snapshot
        self._received = b""
        self._heartbeat: str | None = None  # the one that is still to be answered
        self._beat_at = 0.0

    def send(self, now: float, *lines: str) -> None:
        self.write(b"".join(map(self._encode, lines)), now)

    def send_snapshot(self, listing: Listing, now: float) -> None:
        engine, lines = self._engine, listing.snapshot(to_stamp(now))
        if listing.symbol in self._unserved:
            self._unserved.remove(listing.symbol)
            listing.volumes_at_subscription.add(listing.flow.book.volume)
        self.write_snapshot([*map(self._encode, lines[: len(lines) // 2] if engine.cut_snapshot else lines)], now)
        if engine.cut_snapshot:
            self.closing, engine.cut_snapshot = True, False
            self._venue.on_fault(None, now)

    def on_tick(self, now: float) -> None:
        if now < self.busy_until:
            self._beat_at = now
        elif self._heartbeat is not None:
            self.closing |= now - self._beat_at > ANSWER_SECONDS
        elif self in self._engine.clients and now - self._beat_at > self.manners.heartbeat_seconds:
            self._heartbeat, self._beat_at = str(to_stamp(now)), now
            self.send(now, f"_H|{self._heartbeat}")
        super().on_tick(now)

    def _encode(self, line: str) -> bytes:
        return line.encode() + self._venue.rng.choice((b"\n", b"\r\n"))

    def on_data(self, data: bytes, now: float) -> None:
        *lines, self._received = (self._received + data).split(b"\n")
        for line in lines:
            fields = line.removesuffix(b"\r").decode("latin-1").split("|")
            if not self.closing and not self._serve(fields, now):
                self._venue.violations.append(f"a {fields[0][:2]!r} line that is malformed or out of turn")
                self.send(now, "&E|Syntax_error")

    def _serve(self, fields: list[str], now: float) -> bool:
        """False if the request breaks the protocol."""
        is_known = self in self._engine.clients
        match fields:
            case ["VI", user, password, version] if version and not is_known:
                if (user, password) in self._engine.logins and now >= self._engine.refuses_until:
                    self._engine.clients.append(self)
                    self.send(now, "VA|INET|Welcome")
                else:
                    self.send(now, f"VX|INET|Invalid_login|{user}/{password}")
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
        self._venue.requests += 1
        listing = self._engine.listings.get(symbol)
        if listing is None or now < listing.refused_until or self._is_broken:
            self.send(now, "&E|Unknown_symbol" + f"_{symbol}" * self._venue.errors_name_symbols)
        elif now >= listing.ignored_until:
            self.books.add(symbol)
            self._unserved.add(symbol)
            if not listing.down_until:
                self.send_snapshot(listing, now)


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

    def __init__(self, feeds: dict[str, LightspeedFeed], plan: Plan, manners: Manners = PROMPT) -> None:
        super().__init__(feeds, plan)
        self.manners = manners
        self.errors_name_symbols = False
        self.engines: dict[Address, Engine] = {}
        for feed in feeds.values():
            engine = self.engines.setdefault(feed.address, Engine(set(), {}, self))
            engine.logins.add(tuple(secret.reveal().replace(" ", "_") for secret in (feed.user, feed.password)))
            for symbol in (*feed.symbols, *(f"{ticker}@INET" for ticker in DEFAULT_SYMBOLS)):
                if symbol not in engine.listings:
                    engine.listings[symbol] = Listing(symbol, self.rng, manners.resting)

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
        count = self.due(now)
        for engine in self.engines.values():
            engine.clients = [client for client in engine.clients if not client.closed]
            for listing in engine.listings.values():
                if 0 < listing.down_until <= now:
                    listing.down_until = 0
                    for client in _subscribers(engine, listing):
                        client.send_snapshot(listing, now)
            for listing in self.rng.choices(list(engine.listings.values()), k=count):
                self._trade(engine, listing, now)
        return []

    def _trade(self, engine: Engine, listing: Listing, now: float) -> None:
        stamp, orders = to_stamp(now), listing.flow.book.orders
        lines = listing.step(stamp)
        if self.on_book:
            if len(lines) > 1:  # a replacement, of which the cancellation may be seen alone
                self.on_book(listing.symbol, ReferenceBook(dict([*orders.items()][:-1])).expected())
            self.on_book(listing.symbol, listing.flow.book.expected())
        for client in () if listing.down_until else _subscribers(engine, listing):
            client.send(now, *lines)
            if now < listing.spoilt_until:
                self._strike("ecn-unknown-order", client, listing, now)
        for client in engine.clients:
            if listing.ecn in client.imbalances and self.rng.random() < IMBALANCE_SHARE:
                client.send(now, listing.imbalance(stamp))

    def inject(self, fault: str, now: float, seconds: float | None = None) -> None:
        """On every client. `seconds` is how long, for a fault that lasts."""
        for engine in self.engines.values():
            for client in engine.clients:
                match fault:
                    case "ecn-hang-up":
                        client.closing = True
                    case "ecn-silent":
                        client.hold(seconds or self.rng.uniform(0.01, 0.4), now)
                    case "ecn-cut-snapshot":
                        engine.cut_snapshot = client.closing = True
                    case "ecn-endless-line":
                        client.write(b"9" * 10_000, now)
                    case _:
                        if client.books:
                            self._strike(fault, client, engine.listings[self.rng.choice(sorted(client.books))], now)
                        continue
                self.on_fault(None, max(now, client.busy_until))

    def take_line_down(self, engine: Engine, listing: Listing, now: float, seconds: float) -> None:
        """The ECN trades on, unseen."""
        listing.down_until = now + seconds
        self.on_fault(listing.symbol, listing.down_until)
        for client in _subscribers(engine, listing):
            client.send(now, listing.line("EC"))
            self.on_fault(listing.symbol, client.busy_until)

    def _strike(self, fault: str, client: Client, listing: Listing, now: float) -> None:
        stamp = to_stamp(now)
        match fault:
            case "ecn-clear" if not listing.down_until:
                client.send(now, listing.line("EC"), *listing.snapshot(stamp))
            case "ecn-malformed":
                client.send(now, listing.line("EA", "B", "Z1", 100, "1.2.3", stamp))
            case "ecn-unknown-order":
                client.send(now, listing.line("EX", "B", "Z1", 100, stamp))
        self.on_fault(listing.symbol, client.busy_until)


def _subscribers(engine: Engine, listing: Listing) -> list[Client]:
    return [client for client in engine.clients if listing.symbol in client.books]
