"""BO's messages. Each opens with a letter, a reserved byte, and a length that includes those four bytes."""

import struct
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Self

from fh.session.retry.logins import Retry

ByteOrder = Literal["little", "big"]

HEADER_BYTES = 4
SIZE_DECIMALS = 8

LOG_ON, LOG_OUT = 1, 2
ACCEPTED, REFUSED = 1, 2
ALL_INSTRUMENTS = 1
ONLY_PART, FIRST_PART, NEXT_PART, LAST_PART, UPDATE = 1, 2, 3, 4, 5
MD_SUBSCRIBE = 21
FULL_LEVEL_BOOK = 8

# Asking again with wrong credentials could get the account locked.
REJECTS = {
    2: ("the user is not known: check user", Retry.CREDENTIALS),
    3: ("the account is not known: check account", Retry.CREDENTIALS),
    4: ("the key is wrong: check key", Retry.CREDENTIALS),
    5: ("the account is disabled: ask BO", Retry.MAYBE_CREDENTIALS),
    7: ("the account has no risk account: ask BO", Retry.LATER),
    9: ("the matching engine is unavailable", Retry.SOON),
    10: ("the order entry server is unavailable", Retry.SOON),
    11: ("the market data server is unavailable", Retry.SOON),
    12: ("the server did not accept the type of a message", Retry.SOON),
    21: ("the sending time was not accepted: check this host's clock", Retry.SOON),
    44: ("the account has no risk data: ask BO", Retry.LATER),
    52: ("the server did not accept a sequence number", Retry.SOON),
    53: ("the user is already logged in", Retry.SOON),
    54: ("the server found a message malformed", Retry.SOON),
}


@dataclass(kw_only=True)
class Message:
    LETTER: ClassVar[bytes]
    BODY: ClassVar[str]  # the struct format of the fields, in their order

    @classmethod
    def length(cls) -> int:
        return struct.calcsize(cls._format("little"))

    @classmethod
    def unpack(cls, data: bytes, order: ByteOrder) -> Self:
        values = struct.unpack_from(cls._format(order), data)[2:]
        plain = (value.partition(b"\0")[0].strip() if isinstance(value, bytes) else value for value in values)
        message = cls()
        vars(message).update(zip(list(vars(message)), plain, strict=True))
        return message

    def pack(self, order: ByteOrder) -> bytes:
        return struct.pack(self._format(order), self.LETTER, self.length(), *vars(self).values())

    @classmethod
    def _format(cls, order: ByteOrder) -> str:
        return f"{'<' if order == 'little' else '>'} c x H {cls.BODY}"


@dataclass(kw_only=True)
class Logon(Message):
    """Also a logout, and the reply to a logon."""

    LETTER = b"H"
    BODY = "h i 6s 6s i 24s 24s 48x Q I i h h x"

    logon_type: int = LOG_ON
    account: int = 0
    two_factor: bytes = field(default=b"", repr=False)
    user: bytes = b""
    session_id: int = 0
    primary: bytes = b""
    secondary: bytes = b""
    sent: int = 0
    seq: int = 0
    key: int = field(default=0, repr=False)
    status: int = 0
    reject: int = 0


@dataclass(kw_only=True)
class InstrumentRequest(Message):
    """It comes back with `reject` set if it is refused."""

    LETTER = b"Y"
    BODY = "2x h i h i 28x i Q I"

    reject: int = 0
    account: int = 0
    request_type: int = ALL_INSTRUMENTS
    key: int = field(default=0, repr=False)
    session_id: int = 0
    sent: int = 0
    seq: int = 0


@dataclass(kw_only=True)
class Instrument(Message):
    LETTER = b"Q"
    BODY = "4x h H 24s 2x d d d Q I"

    part: int = ONLY_PART
    symbol_enum: int = 0
    symbol: bytes = b""
    tick: float = 0
    min_size: float = 0
    max_size: float = 0
    sent: int = 0
    seq: int = 0


@dataclass(kw_only=True)
class Subscribe(Message):
    LETTER = b"s"
    BODY = "h H h i i i Q I"

    message_type: int = MD_SUBSCRIBE
    symbol_enum: int = 0
    subscribe_type: int = FULL_LEVEL_BOOK
    account: int = 0
    key: int = field(default=0, repr=False)
    session_id: int = 0
    sent: int = 0
    seq: int = 0


@dataclass(kw_only=True)
class LevelUpdate(Message):
    LETTER = b"T"
    BODY = "4x H 2x d d d d d d d Q I h 12s"

    symbol_enum: int = 0
    last: float = 0
    volume: float = 0
    high: float = 0
    low: float = 0
    price: float = 0
    size: float = 0
    orders: float = 0
    sent: int = 0
    seq: int = 0
    side: int = 0
    symbol: bytes = b""


@dataclass(kw_only=True)
class ExecReport(Message):
    LETTER = b"V"
    BODY = "4x H 2x d d Q I h 12s"

    symbol_enum: int = 0
    price: float = 0
    size: float = 0
    sent: int = 0
    seq: int = 0
    side: int = 0
    symbol: bytes = b""


def take_message(buffer: bytearray, order: ByteOrder) -> bytes:
    """Remove the first message, if it is whole. For simulators and tools: the feed uses parser.py."""
    length = max(HEADER_BYTES, int.from_bytes(buffer[2:HEADER_BYTES], order))
    if len(buffer) < length:
        return b""
    message = bytes(buffer[:length])
    del buffer[:length]
    return message
