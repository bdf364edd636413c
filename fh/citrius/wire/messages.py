"""The multicast's blocks and messages, field by field. decoder.py reads the same layouts on the hot path."""

import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any

from fh.citrius.wire.fields import HEADER, Fields, Message
from fh.enums import Kind

VERSION = 4


class Transmission(IntEnum):
    ORIGINAL = 0
    RETRANSMISSION = 1
    UNSEQUENCED = 2


class WireSide(IntEnum):
    BUY = 2
    SELL = 3


BLOCK = Fields("version:B size:H source:I seq:Q count:B sent_ts:Q checksum:H transmission:B x")

_TIMES = "exchange_ts:Q citrius_ts:Q"
_ORDER = "book_id:Q order_id:Q"
_FROM = "book_id:Q participant:B"
_QUOTE = "{0}_participant:B {0}_mpid:4s {0}_size:I {0}_price:IB"

BID = Message(1, "bid", f"{_FROM} size:I price:IB exchange_ts:Q")
ASK = Message(2, "ask", f"{_FROM} size:I price:IB exchange_ts:Q")
OPTION = Message(3, "option_description", "symbol:32s book_id:Q open_interest:I tick_size:B feed_id:Q x")
START = Message(5, "start_multicast")
END = Message(6, "end_multicast")
HEARTBEAT = Message(7, "heart_beat")
TRADE = Message(
    13,
    "trade",
    f"{_FROM} size:I price:IB {_TIMES} trade_id:Q settlement:B trade_through:B extended_hours:B sro:B "
    "properties:B volume_update:B 3x high_low:B",
)
TRADE_CANCEL = Message(14, "trade_cancel", f"{_FROM} size:I {_TIMES} trade_id:Q 4x properties:B 4x")
IMBALANCE = Message(
    21,
    "imbalance",
    f"{_FROM} side:B cross:B reference_price:IB paired:I {_TIMES} imbalance:I near_price:IB far_price:IB",
)
ADD = Message(22, "order_add", f"{_ORDER} side:B size:I price:IB mpid:4s {_TIMES} session:B")
CANCEL = Message(23, "order_cancel", f"{_ORDER} size:I {_TIMES}")
REPLACE = Message(24, "order_replace", f"{_ORDER} new_order_id:Q size:I price:IB {_TIMES}")
DELETE = Message(25, "order_delete", f"{_ORDER} {_TIMES}")
EXECUTED = Message(26, "order_executed", f"{_ORDER} trade_id:Q size:I price:IB {_TIMES}")
SYMBOL = Message(27, "symbol_description", "symbol:32s book_id:Q feed_id:Q 11x")
TOP = Message(
    28, "top_of_book", f"book_id:Q nbbo:B {_QUOTE.format('bid')} {_QUOTE.format('ask')} {_TIMES} order_id:Q condition:B"
)
PRICE_BAND = Message(29, "price_band", f"{_FROM} luld:B upper_price:IB lower_price:IB {_TIMES}")
TRADING_STATUS = Message(30, "trading_status", f"{_FROM} status:B {_TIMES}")
SHORT_SALE = Message(31, "short_sale_restriction_status", f"{_FROM} status:B {_TIMES}")
SYSTEM = Message(32, "system_event", "event:B")
SESSION = Message(33, "trading_session", f"book_id:Q session:B {_TIMES}")
GAP = Message(36, "sequence_gap", "first:Q count:Q origin:B feed_id:Q")
CLEAR = Message(37, "book_clear", f"book_id:Q {_TIMES}")
MODIFY = Message(38, "order_modify", f"{_ORDER} size:I price:IB {_TIMES} 8x")
DAY_START = Message(99, "start_of_day_summary", f"{_FROM} previous_close_price:IB previous_close_date:Q {_TIMES} 16x")
DAY_END = Message(
    100, "end_of_day_summary", f"{_FROM} low_price:IB high_price:IB last_price:IB volume:Q {_TIMES} close_date:Q 8x"
)

MESSAGES = {message.number: message for message in list(globals().values()) if isinstance(message, Message)}

ORDER_KINDS = {
    ADD: Kind.ADD,
    CANCEL: Kind.CANCEL,
    DELETE: Kind.DELETE,
    REPLACE: Kind.REPLACE,
    MODIFY: Kind.MODIFY,
    EXECUTED: Kind.EXECUTE,
}

# By the bit in a top of book's `nbbo` that announces each, in the order they follow it.
APPENDAGES = {
    0x08: Fields(_QUOTE.format("nbbo_bid") + " nbbo_bid_condition:B"),
    0x80: Fields(_QUOTE.format("nbbo_ask") + " nbbo_ask_condition:B"),
}

# The vendor's text numbers three messages in two ways. This maps the other way's numbers to ours.
DELETE_FIRST = {24: DELETE.number, 25: EXECUTED.number, 26: REPLACE.number}


def pack_block(
    source: int, seq: int, sent_ts: int, messages: Sequence[bytes], transmission: int = Transmission.ORIGINAL
) -> bytes:
    body = b"".join(messages)
    size = BLOCK.size + len(body)
    return BLOCK.struct.pack(VERSION, size, source, seq % 2**64, len(messages), sent_ts, 0, transmission) + body


def is_block(datagram: bytes) -> bool:
    """Whether a datagram looks like Citrius, as against the other traffic in a capture."""
    if len(datagram) < BLOCK.size + HEADER.size or datagram[0] != VERSION:
        return False
    header = BLOCK.unpack(datagram)
    first_size = HEADER.unpack_from(datagram, BLOCK.size)[1]
    fits = BLOCK.size + max(first_size, HEADER.size * header["count"]) <= header["size"] <= len(datagram)
    return bool(fits and first_size >= HEADER.size and header["transmission"] <= Transmission.UNSEQUENCED)


def split_block(datagram: bytes) -> Iterator[bytes]:
    """Raises ValueError on reaching a message that the block is too short for."""
    header = BLOCK.unpack(datagram)
    rest = datagram[BLOCK.size : header["size"]]
    for index in range(header["count"]):
        size = HEADER.unpack_from(rest)[1] if len(rest) >= HEADER.size else 0
        if not HEADER.size <= size <= len(rest):
            raise ValueError(f"message {index + 1} of {header['count']} does not fit the block")
        yield rest[:size]
        rest = rest[size:]


def describe(message: bytes) -> tuple[str, dict[str, Any]]:
    """A message's name and fields. Raises ValueError if it is too short for them."""
    layout = MESSAGES.get(message[0])
    if layout is None:
        return "unknown", {"hex": message.hex()}
    try:
        fields, offset = layout.unpack(message), layout.size
        for bit, appendage in APPENDAGES.items():
            if layout is TOP and fields["nbbo"] & bit:
                fields |= appendage.unpack(message, offset)
                offset += appendage.size
    except struct.error:
        raise ValueError(f"{len(message)} bytes are too few for {layout.name}") from None
    return layout.name, fields
