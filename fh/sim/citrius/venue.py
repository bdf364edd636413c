"""All of a config's Citrius feeds, and the faults that can befall them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar

from fh.citrius.settings import BookServer, Channel, CitriusFeed
from fh.config.settings import Address
from fh.errors import Error
from fh.sim.citrius.channel import SimChannel
from fh.sim.citrius.manners import POLITE, Manners
from fh.sim.citrius.server import BookServerPeer, BookService
from fh.sim.host import free_address
from fh.sim.market import Expected
from fh.sim.venue import DEFAULT_SYMBOLS, Peer, Plan, Venue

STEADY_FAULTS = {"loss": "loss", "duplicate": "duplication", "reorder": "reordering", "truncate": "damage"}
STEADY_CHANCE = 0.02
# Those that may cost any of a channel's books.
CHANNEL_FAULTS = ("burst", "dead-line", "slow-lines", "upstream-gap", "failover", "next-day")


class CitriusVenue(Venue):
    FAULTS: ClassVar[dict[str, str]] = {
        "loss": "the lines take turns to lose 2% of their datagrams",
        "duplicate": "the lines take turns to send 2% twice",
        "reorder": "the lines take turns to delay 2% past the next",
        "truncate": "the lines take turns to cut 2% short",
        "misnumber": "the lines take turns to damage the numbers of 2%",
        "burst": "both lines lose everything for a moment",
        "dead-line": "one line loses everything for a while",
        "slow-lines": "both lines fall behind the book server",
        "upstream-gap": "the vendor loses messages, and says so",
        "damage": "a message names an unknown order, or overfills one",
        "clear": "a book is cleared",
        "new-symbol": "a symbol is listed",
        "failover": "a new source takes over, with other book ids",
        "next-day": "the source ends, and tomorrow's starts",
        "server-down": "the book server drops its connections for a while",
        "server-mute": "the book server holds its replies back",
        "server-behind": "the book server answers from old books",
        "server-error": "the book server answers with errors",
        "server-broken": "one of the book servers answers only with errors, for a long while",
        "server-unlicensed": "one of the book servers refuses the licence for a while",
        "book-refused": "a book is damaged, and for a while the book server will not give it",
    }

    def __init__(self, feeds: dict[str, CitriusFeed], plan: Plan, manners: Manners = POLITE) -> None:
        super().__init__(feeds, plan)
        self.channels: dict[str, list[SimChannel]] = {}
        self.services: dict[BookServer, BookService] = {}
        self._turn_at = 0.0
        for name, settings in feeds.items():
            lines = settings.lines or [Channel(a=free_address(), b=free_address()) for _ in settings.channels or (1, 2)]
            if any(line.book_id_cipher or line.price_cipher or line.size_cipher for line in lines):
                raise Error(f"feeds.{name}: the simulator sends in clear; remove the ciphers")
            first_id = 1000 * len(self.channels) + 1
            feed_ids = settings.channels or range(first_id, first_id + len(lines))
            symbols = _symbols(settings)
            self.channels[name] = [
                SimChannel(feed_id, settings, line, symbols[number :: len(lines)], self.rng, manners)
                for number, (feed_id, line) in enumerate(zip(feed_ids, lines, strict=False))
            ]
            if (server := settings.book_server) is not None:
                service = self.services.setdefault(server, BookService(server, self.rng, self.violations, manners))
                service.channels |= {channel.feed_id: channel for channel in self.channels[name]}

    @classmethod
    def demo_config(cls, free_address: Callable[[], Address]) -> str:
        return (
            f'[book_servers.lime]\naddresses = ["{free_address()}"]\naccount = "demo"\npassword = "demo"\n\n'
            '[feeds.nasdaq]\nsource = "citrius"\nbook_server = "lime"\nquote_source = "tvitch"\nformat = "depth"\n'
            "max_instruments = 1024\nmax_orders = 100_000\nmax_levels = 10_000\n"
            "event_ring = 16384\nupdate_ring = 4096\nrecovery_buffer = 65536\nreceive_buffer_bytes = 200_000\n"
        )

    def listeners(self) -> dict[Address, Callable[[], Peer]]:
        return {
            address: partial(BookServerPeer, service, address)
            for server, service in self.services.items()
            for address in server.addresses
        }

    def expected(self, feed: str) -> dict[str, Expected]:
        listings = (listing for channel in self.channels[feed] for listing in channel.listings)
        books = {symbol: book for listing in listings for symbol, book in listing.expected().items()}
        return {
            symbol: book for symbol, book in books.items() if self.feeds[feed].participant_quotes or "@" not in symbol
        }

    def advance(self, now: float) -> Iterator[tuple[Address, bytes]]:
        count = self.due(now)
        if now >= self._turn_at or not self.trading:
            self._turn_at = now + 0.25
            self._pass_steady_faults_on(now)
        for channels in self.channels.values():
            chosen = self.rng.choices(channels, k=count)
            for channel in channels:
                channel.advance(chosen.count(channel), now)
                for line in self.rng.sample(channel.lines, len(channel.lines)):
                    yield from line.arrivals(now)

    def inject(self, fault: str, now: float, seconds: float | None = None) -> None:
        """On one channel of each feed, chosen at random. `seconds` is how long, for a fault that lasts."""
        until = now + (self.rng.uniform(0.01, 0.4) if seconds is None else seconds)
        for service in self.services.values():
            match fault:
                case "server-down":
                    service.down_until = until
                case "server-mute":
                    service.mute_until = until
                case "server-error":
                    service.failing_until = until
                case "server-behind":
                    service.fall_behind(until)
                case "server-broken":
                    first, *backups = service.settings.addresses
                    service.broken_until[first] = until + 300 * bool(backups)
                case "server-unlicensed":
                    service.unlicensed_until[self.rng.choice(service.settings.addresses)] = until
        for channels in self.channels.values():
            if channels := [channel for channel in channels if channel.listings and channel.seq]:
                self.strike(self.rng.choice(channels), fault, now, until)

    def strike(self, channel: SimChannel, fault: str, now: float, until: float) -> None:
        channel.set_time(now)
        listing = self.rng.choice(channel.listings)
        if fault in CHANNEL_FAULTS:
            for each in channel.listings:
                self.on_fault(each.symbol, until)
        elif fault in ("damage", "book-refused"):
            self.on_fault(listing.symbol, until)
        match fault:
            case "burst" | "dead-line":
                for line in channel.lines if fault == "burst" else [self.rng.choice(channel.lines)]:
                    line.dead_until = until
            case "slow-lines":
                for line in channel.lines:
                    line.slow_until, line.delay = until, self.rng.uniform(0.02, 0.06)
            case "upstream-gap":
                channel.lose_upstream()
            case "damage":
                channel.damage_book(listing)
            case "book-refused" if server := channel.settings.book_server:
                self.services[server].refused_until[listing.book_id] = until + self.rng.choice((0, 3))
                channel.damage_book(listing)
            case "clear":
                channel.clear_book(listing)
            case "new-symbol" if not channel.settings.symbols:
                channel.list_symbol(f"NEW{channel.feed_id}X{len(channel.listings)}")
                line_faults = (max(line.dead_until, line.slow_until) for line in channel.lines)
                self.on_fault(channel.listings[-1].symbol, max(line_faults))
            case "failover":
                channel.fail_over(now)
            case "next-day":
                channel.next_day(now)

    def _pass_steady_faults_on(self, now: float) -> None:
        """They afflict one line of a channel at a time, so that the other can nearly always cover."""
        for channels in self.channels.values():
            for channel in channels:
                afflicted = self.rng.choice(channel.lines) if self.trading else None
                misnumbers = "misnumber" in self.plan.faults and self.rng.random() < 0.3
                for line in channel.lines:
                    chance = STEADY_CHANCE * (line is afflicted)
                    line.misnumbering = chance * misnumbers
                    for fault, attribute in STEADY_FAULTS.items():
                        setattr(line, attribute, chance * (fault in self.plan.faults and not misnumbers))


def _symbols(settings: CitriusFeed) -> list[str]:
    symbols = list(settings.symbols or DEFAULT_SYMBOLS)
    if settings.instrument == "equities":
        return symbols
    series = [f"270115{right}{strike * 1000:08}" for right in "CP" for strike in (100, 105)]
    return [name for root in symbols for name in ([root] if len(root) == 21 else [f"{root:6}{s}" for s in series])]
