"""The config's tables for Citrius."""

from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple

from msgspec import Meta

from fh.config.settings import (
    LONG_TIMEOUT,
    Address,
    Capacities,
    Count,
    FeedSettings,
    Seconds,
    Secret,
    Settings,
    in_seconds,
)
from fh.config.table import Invalid
from fh.layout import MAX_CHANNELS

CREDENTIAL_BYTES = 128
SYMBOL_BYTES = 32
RECEIVE_BUFFER_BYTES = 16 << 20

Format = Literal["nbbo", "depth", "consolidated", "bbo", "trades", "imbalance"]
InstrumentType = Literal["equities", "options"]
QUOTE_SOURCES = {
    "opra": 1,
    "siac": 2,
    "tvitch": 3,
    "otc": 4,
    "citrius": 5,
    "utp": 8,
    "edga": 9,
    "edgx": 10,
    "bats": 11,
    "nyse": 12,
    "nyse_arca": 13,
    "byx": 14,
    "psx": 15,
    "bsx": 16,
    "nyse_american_openbook": 17,
    "nyse_openbook": 18,
    "nyse_american": 19,
    "iex": 20,
}
if TYPE_CHECKING:
    QuoteSource = str
else:
    QuoteSource = Literal[*QUOTE_SOURCES]
Unsigned = Annotated[int, Meta(ge=0)]


class BookServer(Settings, kw_only=True, frozen=True):
    addresses: Annotated[tuple[Address, ...], Meta(min_length=1)]
    account: Secret
    password: Secret
    local_address: IPv4Address | None = None
    timeout: Seconds = 5.0
    requests_per_second: Annotated[float, Meta(gt=0)] = 2000.0

    def doubts(self) -> Iterator[tuple[str, str]]:
        yield from super().doubts()
        if self.timeout >= LONG_TIMEOUT:
            yield "timeout", in_seconds(self.timeout)

    def check_secret(self, key: str, value: str) -> None:
        if len(value.encode()) > CREDENTIAL_BYTES:
            raise Invalid(key, f"is longer than the {CREDENTIAL_BYTES} bytes that a login can carry")


class Channel(Settings, kw_only=True, frozen=True):
    """One A and B pair, from the config's `lines` or from the book server."""

    a: Address
    b: Address | None = None
    interface_a: str | None = None
    interface_b: str | None = None
    sender_a: IPv4Address | None = None
    sender_b: IPv4Address | None = None
    book_id_cipher: Unsigned = 0
    price_cipher: Unsigned = 0
    size_cipher: Unsigned = 0

    def __post_init__(self) -> None:
        for key, address in (("a", self.a), ("b", self.b)):
            try:
                IPv4Address(address.host if address else 0)
            except ValueError:
                raise Invalid(key, f"a line needs an IPv4 address, got {address}") from None
        for key in ("book_id_cipher", "price_cipher", "size_cipher"):
            if getattr(self, key) >> 64:
                raise Invalid(key, "does not fit in 64 bits")

    def doubts(self) -> Iterator[tuple[str, str]]:
        for key in () if self.b else ("interface_b", "sender_b"):
            yield key, "has no effect, as there is no b"


class Line(NamedTuple):
    address: Address
    interface: str | None
    sender: IPv4Address | None


class Wire(Settings, kw_only=True, frozen=True):
    """Points on which the vendor's text is silent or at odds with itself."""

    order_types: Literal["replace-first", "delete-first"] = "replace-first"
    participant_bits: Literal["high", "low"] = "high"
    heartbeat_number: Literal["next", "last"] = "next"
    snapshot_number: Literal["last", "next", "book"] = "last"


class CitriusFeed(FeedSettings, kw_only=True, frozen=True):
    source: ClassVar[str] = "citrius"
    trade_side: ClassVar[str] = "resting"
    shared_tables: ClassVar[dict[str, type[Settings]]] = {"book_servers": BookServer}

    format: Format
    instrument: InstrumentType = "equities"
    quote_source: QuoteSource | None = None
    book_server: BookServer | None = None
    channels: tuple[Unsigned, ...] = ()
    lines: Annotated[tuple[Channel, ...], Meta(max_length=MAX_CHANNELS)] = ()
    interface_a: str | None = None
    interface_b: str | None = None
    sender_a: IPv4Address | None = None
    sender_b: IPv4Address | None = None
    participant_quotes: bool = False
    recover_first: tuple[str, ...] = ()
    gap_timeout: Seconds = 0.01
    gap_buffer_bytes: Annotated[int, Meta(ge=1 << 16, le=1 << 30)] | None = None
    silence_timeout: Seconds = 30.0
    recovery_buffer: Count = 1 << 19
    receive_buffer_bytes: Annotated[int, Meta(ge=1, le=1 << 29)] = RECEIVE_BUFFER_BYTES
    busy_poll_us: Annotated[int, Meta(ge=0, le=1_000_000)] = 0
    timestamps: Literal["kernel", "hardware"] = "kernel"
    xdp: Literal["driver", "generic"] | None = None
    wire: Wire = Wire()

    def __post_init__(self) -> None:
        if self.book_server is None and not self.lines:
            raise Invalid("lines", "is missing: give the lines, or a book_server that announces them")
        if self.book_server is not None and self.quote_source is None:
            raise Invalid("quote_source", "is missing: the book server needs it to find the feed")
        if self.channels and self.book_server is None:
            raise Invalid("channels", "picks among a book server's channels, and this feed has no book_server")
        if self.book_server is not None and len(self.lines) > 1 and len(self.channels) != len(self.lines):
            raise Invalid("channels", "must give the feed id of each of the lines, as servers announce in any order")
        if self.participant_quotes and self.format != "consolidated":
            raise Invalid("participant_quotes", 'needs format = "consolidated": no other carries every quote')
        if self.xdp and (self.timestamps == "hardware" or self.busy_poll_us):
            raise Invalid("xdp", "bypasses the sockets that timestamps and busy_poll_us apply to: leave those out")
        for key in ("symbols", "recover_first"):
            for symbol in getattr(self, key):
                if not (0 < len(symbol) <= SYMBOL_BYTES and symbol.isascii() and symbol.isprintable()):
                    raise Invalid(key, f"{symbol!r} is not 1 to {SYMBOL_BYTES} printable ASCII characters")
        lines = Counter(line for channel in self.lines for side in "ab" if (line := self.line(channel, side)))
        for line, count in lines.items():
            if count > 1:
                raise Invalid("lines", f"{line.address} is given twice")

    def doubts(self) -> Iterator[tuple[str, str]]:
        yield from super().doubts()
        if 1 <= self.gap_timeout < LONG_TIMEOUT:
            yield "gap_timeout", f"{in_seconds(self.gap_timeout)}. Books stay live for that long after a loss"
        if self.book_server is None:
            for key in ("recover_first", "recovery_buffer"):
                yield key, "has no effect without a book_server"
        if self.lines and not any(channel.b for channel in self.lines):
            for key in ("interface_b", "sender_b"):
                yield key, "has no effect, as none of the lines has a b"

    def line(self, channel: Channel, side: str) -> Line | None:
        """Side "a" or "b" of a channel, with the feed's interface and sender unless it has its own."""
        interface, sender = (
            getattr(channel, key) or getattr(self, key) for key in (f"interface_{side}", f"sender_{side}")
        )
        return getattr(channel, side) and Line(getattr(channel, side), interface, sender)

    def reorder_bytes(self, channels: int) -> int:
        """For each. What one core can take in a gap's time is bounded, so many channels need less apiece."""
        return self.gap_buffer_bytes or min(4 << 20, max(1 << 17, (12 << 20) // channels))

    @property
    def single_venue(self) -> bool:
        if self.format in ("trades", "imbalance"):
            return self.quote_source not in (None, "opra", "siac", "utp", "citrius")
        return self.format in ("depth", "bbo")

    def default_capacities(self) -> Capacities:
        if self.format == "depth":
            return Capacities(depth=10, max_instruments=1 << 15, max_orders=4_000_000, max_levels=1_000_000)
        instruments = 1 << 19 if self.participant_quotes else 1 << 15
        if self.instrument == "options":
            instruments = 1 << 19 if self.symbols else 2_000_000
        return Capacities(depth=1, max_instruments=instruments, max_orders=0, max_levels=0)

    def roles(self) -> dict[str, str]:
        session = {"session": "fh.citrius.processes:run_session"} if self.book_server else {}
        return {"receiver": "fh.citrius.processes:run_receiver"} | session
