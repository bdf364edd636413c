"""The book server's messages, field by field. fh/citrius/recovery reads the bulky ones on the compiled path."""

import socket
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from fh.citrius.settings import QUOTE_SOURCES, Channel, CitriusFeed
from fh.citrius.wire.fields import Fields, Message
from fh.config.settings import Address
from fh.option_names import root_of
from fh.session.retry.logins import Retry

MAX_BOOKS = 256
MAX_SYMBOL_BYTES = 512
MAX_CATALOG_ENTRIES = 128
INCOMPLETE, COMPLETE = 1, 2
VALID_LICENCE = 9

REPLY_HEADER = struct.Struct(">BHIB")  # type, size, request, status
_REPLY = "request:I status:B"
_KIND = "quote_source:B instrument:B format:B"
_LINES = "a_host:I a_port:H b_host:I b_port:H book_id_cipher:Q price_cipher:Q size_cipher:Q"

LOGIN = Message(8, "login request", "request:I account:128s password:128s")
LOGIN_REPLY = Message(9, "login response", f"{_REPLY} licence:B major:B minor:B letter:1s")
DESCRIPTION = Message(10, "multicast description", f"{_REPLY} {_KIND} feed_id:Q {_LINES}")
SHORT_DESCRIPTION = Message(10, "multicast description", f"{_REPLY} {_KIND} feed_id:I {_LINES}")
BOOK_REQUEST = Message(15, "book request", "request:I count:H feed_id:Q source:I seq:Q")
BOOK_ENTRY = Message(
    17,
    "book response",
    f"{_REPLY} book_id:Q side:B size:I price:IB participant:B exchange_ts:Q nbbo:B condition:B order_id:Q mpid:4s 17x",
)
BOOK_STATUS = Message(
    18,
    "book status",
    f"{_REPLY} count:H symbol:32s book_id:Q feed_id:Q source:I seq:Q volume:Q high_price:IB low_price:IB "
    "open_price:IB last_price:IB last_size:I last_ts:Q trade_id:Q participant:B settlement:B trade_through:B "
    "extended_hours:B sro:B properties:B close_price:IB close_ts:Q 12x trading_status:B short_sale:B session:B",
)
PARTICIPANT_STATUS = Fields("participant:B upper_price:IB lower_price:IB luld:B trading_status:B short_sale:B")
CATALOG_REQUEST = Message(34, "catalog request", f"request:I size:H {_KIND}")
CATALOG_REPLY = Message(35, "catalog response", f"{_REPLY} count:H")
CATALOG_ENTRIES = {48: Fields("symbol:32s book_id:Q feed_id:Q"), 44: Fields("symbol:32s book_id:Q feed_id:I")}
BOOK_COMPLETE = Message(36, "book complete", f"{_REPLY} book_id:Q")
ERROR = Message(37, "error response", f"{_REPLY} code:B")

INSTRUMENTS = {"equities": 1, "options": 2}
FORMATS = {"nbbo": 1, "depth": 2, "consolidated": 3, "bbo": 4, "trades": 5, "imbalance": 6}

REFUSALS = {
    1: "the account is unknown",
    2: "the password is wrong",
    3: "the account has no licence for this quote source",
    4: "the account has no licence for this feed format",
    5: "the account has no licence for this kind of instrument",
    6: "the account has no licence for this IP address (see local_address)",
    7: "all of today's licences are in use",
    8: "the account has logged in from too many IP addresses today (see local_address)",
    10: "the service is not available",
    11: "the quote source is not valid",
    12: "the feed is not available",
}
# The others are about licences, which are given out afresh each day.
RETRIES = {1: Retry.CREDENTIALS, 2: Retry.CREDENTIALS, 0: Retry.SOON, 10: Retry.SOON, 12: Retry.SOON}


class ErrorCode(IntEnum):
    INVALID_REQUEST = 1
    TOO_EARLY = 2
    NOT_LOGGED_IN = 3
    ALREADY_LOGGED_IN = 4
    INVALID_SESSION = 5
    NO_BOOK = 6
    UNKNOWN_FEED_ID = 7
    UNKNOWN_FEED_TYPE = 8


ERRORS: dict[int, str] = {
    ErrorCode.INVALID_REQUEST: "the server found a request invalid",
    ErrorCode.TOO_EARLY: "a request came before the login had finished",
    ErrorCode.NOT_LOGGED_IN: "the server says that we are not logged in",
    ErrorCode.ALREADY_LOGGED_IN: "the server says that we are logged in already",
    ErrorCode.INVALID_SESSION: "the server no longer knows this session",
    ErrorCode.NO_BOOK: "a request named no book",
    ErrorCode.UNKNOWN_FEED_ID: "the server no longer knows a channel that it announced",
    ErrorCode.UNKNOWN_FEED_TYPE: "the server does not have this kind of feed",
}


@dataclass(frozen=True)
class FeedKind:
    quote_source: int
    instrument: int
    format: int

    @classmethod
    def of(cls, settings: CitriusFeed) -> "FeedKind":
        source = QUOTE_SOURCES.get(settings.quote_source or "", 0)
        return cls(source, INSTRUMENTS[settings.instrument], FORMATS[settings.format])

    def names(self) -> dict[str, str]:
        """As the config spells them. An unknown number stays a number."""
        tables = {"quote_source": QUOTE_SOURCES, "instrument": INSTRUMENTS, "format": FORMATS}
        return {
            key: next((name for name, known in tables[key].items() if known == number), str(number))
            for key, number in vars(self).items()
        }

    def __str__(self) -> str:
        return "/".join(self.names().values())


@dataclass(frozen=True)
class Description:
    """A channel that the book server announces."""

    kind: FeedKind
    feed_id: int
    channel: Channel

    @classmethod
    def unpack(cls, message: bytes) -> "Description":
        fields = (DESCRIPTION if len(message) >= DESCRIPTION.size else SHORT_DESCRIPTION).unpack(message)
        a, b = (Address(socket.inet_ntoa(fields[f"{s}_host"].to_bytes(4)), fields[f"{s}_port"]) for s in "ab")
        ciphers = {key: value for key, value in fields.items() if key.endswith("_cipher")}
        channel = Channel(a=a if a.port else b, b=b if a.port and b.port else None, **ciphers)
        return cls(FeedKind(fields["quote_source"], fields["instrument"], fields["format"]), fields["feed_id"], channel)


def catalog_payloads(symbols: Iterable[str]) -> Iterator[bytes]:
    """The symbol lists of as few requests as will carry them. No symbols make one request, for everything."""
    payload = b""
    # A space separates symbols, so an option series is asked for by its root.
    roots = (root_of(symbol) or symbol for symbol in symbols)
    for name in dict.fromkeys(word.encode() for root in roots for word in root.split()[:1]):
        if payload and len(payload) + 1 + len(name) > MAX_SYMBOL_BYTES:
            yield payload
            payload = b""
        payload += b" " + name if payload else name
    yield payload


def catalog_request(request: int, kind: FeedKind, payload: bytes) -> bytes:
    return CATALOG_REQUEST.pack(payload, request=request, size=len(payload), **vars(kind))


def catalog_entries(message: bytes) -> list[tuple[bytes, int, int]]:
    """Each entry's padded symbol, book id and feed id. Raises ValueError if the sizes do not add up."""
    payload = message[CATALOG_REPLY.size :]
    count = CATALOG_REPLY.unpack(message)["count"] if len(message) >= CATALOG_REPLY.size else -1
    if count == 0:
        return []
    if len(payload) % count or len(payload) // count not in CATALOG_ENTRIES:
        raise ValueError(f"a catalog response of {len(message)} bytes cannot hold {count} entries")
    return list(CATALOG_ENTRIES[len(payload) // count].struct.iter_unpack(payload))


def book_request(request: int, feed_id: int, book_ids: list[int]) -> bytes:
    payload = struct.pack(f">{len(book_ids)}Q", *book_ids)
    return BOOK_REQUEST.pack(payload, request=request, count=len(book_ids), feed_id=feed_id)
