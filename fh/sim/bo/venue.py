"""A simulated BO: an MDAS, and a primary and a secondary FLBS that serve the same books."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

from fh.bo import wire
from fh.bo.settings import BoFeed
from fh.config.settings import Address
from fh.sim.bo.listing import Listing
from fh.sim.host import free_address
from fh.sim.market import Expected
from fh.sim.pacing import Manners, PacedPeer
from fh.sim.venue import Peer, Plan, Venue

ALWAYS_LISTED = ("BTCUSD", "USDUSDT", "FLYUSDT", "BTCUSDT")
CLOCK_TOLERANCE = 60.0
USER_NOT_FOUND, ACCOUNT_NOT_FOUND, INVALID_KEY, ALREADY_LOGGED_IN, MALFORMED = 2, 3, 4, 53, 54

Request = wire.Logon | wire.InstrumentRequest | wire.Subscribe
REQUESTS: dict[bytes, type[Request]] = {
    wire.Logon.LETTER: wire.Logon,
    wire.InstrumentRequest.LETTER: wire.InstrumentRequest,
    wire.Subscribe.LETTER: wire.Subscribe,
}


Reply = wire.Logon | wire.Instrument | wire.LevelUpdate | wire.ExecReport


@dataclass(frozen=True, kw_only=True)
class BoManners(Manners):
    numbers_per_symbol: bool = False
    instrument_letter: bytes = wire.Instrument.LETTER


PROMPT = BoManners()


@dataclass
class Exchange:
    """What stands behind one MDAS address."""

    users: list[BoFeed]
    listings: dict[int, Listing]
    venue: "BoVenue"
    book_servers: tuple[Address, Address]
    sessions: dict[int, BoFeed] = field(default_factory=dict)  # by trading session id, until its logout
    last_session_id: int = 500
    clients: list["Client"] = field(default_factory=list)  # logged on at an FLBS
    down_until: dict[Address, float] = field(default_factory=dict)
    refusals: list[int] = field(default_factory=list)  # reject codes for the next logons
    refusing: dict[Address | None, tuple[int, float]] = field(default_factory=dict)  # with which code, until when
    cut_snapshot: bool = False


class Client(PacedPeer):
    """A connection to the MDAS, or with `server` to that FLBS."""

    def __init__(self, exchange: Exchange, server: Address | None) -> None:
        super().__init__(exchange.venue.manners)
        self.server = server
        self.user: BoFeed | None = None
        self.subscribed: set[int] = set()
        self._exchange, self._venue = exchange, exchange.venue
        self._numbers: Counter[int] = Counter()
        self._beat_at = 0.0
        self._order = exchange.users[0].byte_order
        self._received = bytearray()
        self._session_id = self._their_seq = 0
        self._has_instruments = False

    def send(self, message: Reply, now: float) -> None:
        self.write(self._encode(message, now), now)

    def log_out(self, reject: int, now: float) -> None:
        self.send(wire.Logon(logon_type=wire.LOG_OUT, reject=reject), now)
        self.closing = True

    def on_tick(self, now: float) -> None:
        if self.user and now - self._beat_at > self.manners.heartbeat_seconds:
            self._beat_at = now
            self.write(b"B\0" + wire.HEADER_BYTES.to_bytes(2, self._order), now)  # the real layout is unpublished
        super().on_tick(now)

    def _encode(self, message: Reply, now: float) -> bytes:
        manners = self._venue.manners
        is_market_data = isinstance(message, wire.LevelUpdate | wire.ExecReport)
        series = getattr(message, "symbol_enum", 0) if is_market_data and manners.numbers_per_symbol else 0
        self._numbers[series] += 1
        message.seq, message.sent = self._numbers[series], int(now * 1e9)
        data = message.pack(self._order)
        return manners.instrument_letter + data[1:] if isinstance(message, wire.Instrument) else data

    def on_data(self, data: bytes, now: float) -> None:
        self._received += data
        if self.server and now < self._exchange.down_until.get(self.server, 0):
            self.closing = True
        while not self.closing and (message := wire.take_message(self._received, self._order)):
            kind = REQUESTS.get(message[:1])
            if kind is None or len(message) != kind.length():
                violation: str | None = f"a message of type {message[:1]!r} and length {len(message)}"
            else:
                violation = self._serve(kind.unpack(message, self._order), now)
            if violation:
                self._venue.violations.append(violation)
                self.log_out(MALFORMED, now)

    def _serve(self, request: Request, now: float) -> str | None:
        """Returns what is wrong with the request, if anything is."""
        if request.seq <= self._their_seq or abs(request.sent / 1e9 - now) > CLOCK_TOLERANCE:
            return "a wrong sequence number or sending time"
        self._their_seq = request.seq
        if self.user is None:
            if isinstance(request, wire.Logon) and request.logon_type == wire.LOG_ON:
                return self._log_on(request, now)
            return "a request without a logon at an FLBS"
        credentials = (self.user.account, int(self.user.key.reveal()), self._session_id)
        if (request.account, request.key, request.session_id) != credentials:
            return "a request with the wrong account, key or trading session id"
        self._venue.requests += not isinstance(request, wire.Logon)
        if isinstance(request, wire.Subscribe):
            return self._subscribe(request, now)
        if isinstance(request, wire.InstrumentRequest):
            return self._list_instruments(request, now)
        self._exchange.sessions.pop(self._session_id, None)
        self.closing = True
        return None if request.logon_type == wire.LOG_OUT else "a second logon"

    def _log_on(self, logon: wire.Logon, now: float) -> str | None:
        exchange = self._exchange
        user = next((u for u in exchange.users if (u.account, u.user.encode()) == (logon.account, logon.user)), None)
        if user is None:
            reject = USER_NOT_FOUND if any(u.account == logon.account for u in exchange.users) else ACCOUNT_NOT_FOUND
        elif logon.key != int(user.key.reveal()):
            reject = INVALID_KEY
        elif any(other.user is user and not (other.closed or other.closing) for other in exchange.clients):
            reject = ALREADY_LOGGED_IN
        elif now < exchange.refusing.get(self.server, (0, 0))[1]:
            reject = exchange.refusing[self.server][0]
        else:
            reject = exchange.refusals.pop(0) if exchange.refusals else 0
        if user is None or reject:
            self.send(replace(logon, status=wire.REFUSED, reject=reject), now)
            self.closing = True
            return None
        if self.server is None:
            self._session_id = exchange.last_session_id = exchange.last_session_id + 1
            exchange.sessions[self._session_id] = user
        elif exchange.sessions.get(logon.session_id) is user:
            self.user, self._session_id = user, logon.session_id
            exchange.clients.append(self)
        else:
            return "a logon at an FLBS without a trading session from the MDAS"
        primary, secondary = (str(address).encode() for address in exchange.book_servers)
        accepted = replace(logon, status=wire.ACCEPTED, session_id=self._session_id)
        self.send(replace(accepted, primary=primary, secondary=secondary), now)
        return None

    def _list_instruments(self, request: wire.InstrumentRequest, now: float) -> str | None:
        if request.request_type != wire.ALL_INSTRUMENTS:
            return "an instrument request that is not for all"
        listings = [listing for listing in self._exchange.listings.values() if now >= listing.unlisted_until]
        for listing in listings:
            part = {listings[0]: wire.FIRST_PART, listings[-1]: wire.LAST_PART}.get(listing, wire.NEXT_PART)
            self.send(listing.description(part), now)
        self._has_instruments = True
        return None

    def _subscribe(self, request: wire.Subscribe, now: float) -> str | None:
        exchange = self._exchange
        if (request.message_type, request.subscribe_type) != (wire.MD_SUBSCRIBE, wire.FULL_LEVEL_BOOK):
            return "a subscription that is not to the full level book"
        if not self._has_instruments or request.symbol_enum not in exchange.listings.keys() - self.subscribed:
            return f"a subscription to symbol enum {request.symbol_enum}, which is unlisted or already subscribed"
        self.subscribed.add(request.symbol_enum)
        levels = exchange.listings[request.symbol_enum].snapshot()
        shown = levels[: len(levels) // 2] if exchange.cut_snapshot else levels
        self.write_snapshot([self._encode(level, now) for level in shown], now)
        if exchange.cut_snapshot:
            self.closing, exchange.cut_snapshot = True, False
            self._venue.on_fault(None, now)
        return None


class BoVenue(Venue):
    FAULTS: ClassVar[dict[str, str]] = {
        "flbs-down": "the FLBS in use drops its connections for a while",
        "flbs-silent": "the FLBS in use holds everything back for a while",
        "flbs-logout": "the FLBS logs its clients out",
        "flbs-cut-snapshot": "the FLBS hangs up, and the next does so in the middle of a snapshot",
        "flbs-bad-size": "a level's size is not a number",
        "flbs-bad-length": "a message claims an impossible length",
        "already-logged-in": "the FLBS hangs up, and the next logon is refused as a duplicate",
    }

    def __init__(
        self,
        feeds: dict[str, BoFeed],
        plan: Plan,
        manners: BoManners = PROMPT,
        new_address: Callable[[], Address] = free_address,
    ) -> None:
        super().__init__(feeds, plan)
        self.manners = manners
        self.exchanges: dict[Address, Exchange] = {}
        for address in dict.fromkeys(feed.address for feed in feeds.values()):
            users = [feed for feed in feeds.values() if feed.address == address]
            symbols = dict.fromkeys([*ALWAYS_LISTED, *(symbol for user in users for symbol in user.symbols)])
            listings = {
                number: Listing(symbol, number, self.rng, manners.resting) for number, symbol in enumerate(symbols, 1)
            }
            self.exchanges[address] = Exchange(users, listings, self, (new_address(), new_address()))

    @classmethod
    def demo_config(cls, free_address: Callable[[], Address]) -> str:
        return (
            f'[feeds.crypto]\nsource = "bo"\naddress = "{free_address()}"\naccount = 100700\nuser = "BOU1"\n'
            'key = 432451\nsymbols = ["BTCUSD", "BTCUSDT"]\nsnapshot_pause = 0.05\nsnapshot_limit = 0.2\n'
            "max_instruments = 16\nmax_levels = 1000\nevent_ring = 16384\nupdate_ring = 4096\n"
        )

    def listeners(self) -> dict[Address, Callable[[], Peer]]:
        return {
            server or address: partial(Client, exchange, server)
            for address, exchange in self.exchanges.items()
            for server in (None, *exchange.book_servers)
        }

    def expected(self, feed: str) -> dict[str, Expected]:
        settings = self.feeds[feed]
        listings = self.exchanges[settings.address].listings.values()
        return {listing.symbol: listing.expected() for listing in listings if listing.symbol in settings.symbols}

    def advance(self, now: float) -> list[tuple[Address, bytes]]:
        count = self.due(now)
        for exchange in self.exchanges.values():
            exchange.clients = [client for client in exchange.clients if not client.closed]
            for listing in exchange.listings.values():
                if 0 < listing.far_ask_until <= now:
                    listing.far_ask_until = 0
                    self.broadcast(exchange, listing, listing.catch_up(now), now)
            for listing in self.rng.choices(list(exchange.listings.values()), k=count):
                self.broadcast(exchange, listing, listing.step(now), now)
                for client in exchange.clients if now < listing.spoilt_until else ():
                    self._spoil(client, listing, now)
        return []

    def broadcast(self, exchange: Exchange, listing: Listing, messages: Iterable[Reply], now: float) -> None:
        for message in messages:
            if self.on_book:
                self.on_book(listing.symbol, listing.expected())
            for client in exchange.clients:
                if listing.symbol_enum in client.subscribed:
                    client.send(message, now)
                    if listing.far_ask_until:
                        self.on_fault(listing.symbol, client.busy_until)

    def _spoil(self, client: Client, listing: Listing, now: float) -> None:
        for level in listing.snapshot()[:1] if listing.symbol_enum in client.subscribed else ():
            client.send(replace(level, size=math.nan), now)
            self.on_fault(listing.symbol, client.busy_until)

    def inject(self, fault: str, now: float, seconds: float | None = None) -> None:
        """On every client of an FLBS. `seconds` is how long, for a fault that lasts."""
        seconds = self.rng.uniform(0.01, 0.4) if seconds is None else seconds
        for exchange in self.exchanges.values():
            for client in exchange.clients:
                match fault:
                    case "flbs-down" if client.server:
                        exchange.down_until[client.server], client.closing = now + seconds, True
                    case "flbs-silent":
                        client.hold(seconds, now)
                    case "flbs-logout":
                        client.log_out(0, now)
                    case "flbs-cut-snapshot":
                        exchange.cut_snapshot = client.closing = True
                    case "flbs-bad-size":
                        if client.subscribed:
                            self._spoil(client, exchange.listings[self.rng.choice(sorted(client.subscribed))], now)
                        continue
                    case "flbs-bad-length":
                        client.write(wire.LevelUpdate.LETTER + b"\0\xff\xff", now)
                    case "already-logged-in":
                        exchange.refusals.append(ALREADY_LOGGED_IN)
                        client.closing = True
                self.on_fault(None, max(now + seconds, client.busy_until))
