"""What a relay and a far host tell each other. Numbers are little-endian, and records are as they lie in a segment.

    far host                                       relay
    Join: these symbols             ── ask ──>     opens a stream for them, or shares one
                                  <── reply ──     Offer: the stream's id, and the feed's shape
                                 <── stream ──     Batch, Batch, ... for as long as someone renews the Join
    Fetch: the books from n on      ── ask ──>     takes a snapshot of some, and cuts the stream just there
                                  <── reply ──     Piece: a part of that slice, and the first batch that continues it

Every message opens with a header, whose layout no version may change:

    0  "FH"    2  u8 version    3  u8 type    8  u64 id: the far host's in an ask, and otherwise the stream's

A batch goes on with the fields of `Batch`. After them come instrument rows, or else groups. A group is what the
origin's writer committed at once:

    0  u16 events    2  u16 images    4  u32 whether the images show all events so far    8  the events, then the images

Every other message goes on in MessagePack.
"""

import struct
from collections.abc import Iterable
from hashlib import blake2b
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from fh import records
from fh.config.settings import MAX_DEPTH, Count
from fh.units import printable

VERSION = 1
MAGIC = b"FH"
HEADER = struct.Struct("<2sBB4xQ")
BATCH = struct.Struct("<2sBB4xQQdqB????3x")
GROUP = struct.Struct("<HHI")
BATCH_TYPE, MESSAGE_TYPE = 1, 2
MAX_BYTES = 128 << 10  # of a batch or a piece
OVERHEAD_BYTES = 192  # the most that a batch or a piece has beside its records
MAX_SYMBOLS = 16_384
SYMBOL_BYTES = records.INSTRUMENT["symbol"].itemsize

BEAT_SECONDS = 0.1  # a quiet stream has an empty batch this often
RENEW_SECONDS = 0.5
LEASE_SECONDS = 5.0

Number = Annotated[int, Meta(ge=0)]
Room = Annotated[int, Meta(ge=0, le=1 << 27)]
Moment = Annotated[float, Meta(ge=0, le=1e12)]  # on its maker's own clock, which never goes back


class Malformed(Exception):
    pass


class OtherVersion(Malformed):
    def __init__(self, version: int, id: int) -> None:
        super().__init__(f"it speaks version {version} of the relay's wire, and this host {VERSION}: upgrade the older")
        self.id = id


class Batch(NamedTuple):
    number: int  # how many came before it that were not empty
    as_of: float  # all that the origin had published by this moment has now been sent
    clock: int  # that moment in UTC nanoseconds, or 0 if the records have another day's times
    absence: int  # the Reason, if the origin's writer is not alive and up to date
    has_live_books: bool
    is_flushed: bool  # as for a group
    has_names: bool  # instruments that are new to the feed, in place of groups
    is_last: bool


class Shape(Struct, frozen=True):
    """Of the origin's segment. The fields are its facts."""

    depth: Annotated[int, Meta(ge=1, le=MAX_DEPTH)]
    max_instruments: Count
    max_orders: Room
    max_levels: Room
    holds: Literal["orders", "levels", "top"]
    priority: Literal["", "other_id", "ts_event"] = ""
    trade_side: Literal["", "aggressor", "resting"] = ""
    replayed: bool = False


class Join(Struct, tag=True):
    asked_at: Moment
    stream: int | None = None  # to renew, in place of the symbols
    symbols: Annotated[tuple[Annotated[str, Meta(max_length=SYMBOL_BYTES)], ...], Meta(max_length=MAX_SYMBOLS)] = ()


class Offer(Struct, tag=True):
    asked_at: Moment
    answered_at: Moment
    selection: bytes
    shape: Shape
    is_healthy: bool
    problems: Annotated[str, Meta(max_length=MAX_BYTES)]


class Refusal(Struct, tag=True):
    why: Annotated[str, Meta(max_length=500)]


class Fetch(Struct, tag=True):
    stream: int
    first: Number  # instrument
    since: Number  # the oldest batch that the far host still has
    slice: Number = 0  # with `index`, to go on with one
    index: Number = 0


class Piece(Struct, tag=True):
    slice: Number
    index: Number
    count: Number  # of the slice's pieces
    first: Number
    end: Number  # where the next slice begins
    is_last: bool  # any later instrument is named in the batches that continue it
    batch: Number
    books: bytes = b""  # rows of `book_dtype`, which all come before the events
    groups: bytes = b""  # for each book a CLEAR, what rests in it, and its STATE


Message = Join | Offer | Refusal | Fetch | Piece
Outgoing = list[tuple[str, bytes]]  # subjects, and what to publish on them
_decoder = msgspec.msgpack.Decoder(Message)


def book_dtype(depth: int) -> np.dtype:
    return np.dtype([("row", records.INSTRUMENT), ("status", records.STATUS), ("image", records.image_dtype(depth))])


def selection_of(symbols: Iterable[str]) -> bytes:
    return blake2b(msgspec.msgpack.encode(sorted(set(symbols))), digest_size=16).digest()


# A far host needs to publish only under fh.ask, and cannot make a relay reply on a stream's subject.


def ask_subject(origin: str) -> str:
    return f"fh.ask.{origin}"


def stream_subject(origin: str, stream: int) -> str:
    return f"fh.data.{origin}.stream.{stream:x}"


def reply_subject(origin: str, far_host: int) -> str:
    return f"fh.data.{origin}.reply.{far_host:x}"


def encode(id: int, message: Message) -> bytes:
    return HEADER.pack(MAGIC, VERSION, MESSAGE_TYPE, id) + msgspec.msgpack.encode(message)


def decode(data: bytes) -> tuple[int, Message | Batch]:
    """A batch's records are left where they are, after its first `BATCH.size` bytes."""
    try:
        magic, version, kind, id = HEADER.unpack_from(data)
        if magic != MAGIC:
            raise Malformed("it is not a relay's message")
        if version != VERSION:
            raise OtherVersion(version, id)
        if kind != BATCH_TYPE:
            return id, _decoder.decode(memoryview(data)[HEADER.size :])
        batch = Batch._make(BATCH.unpack_from(data)[4:])
    except (struct.error, msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Malformed(printable(str(error)[:200])) from None  # it may quote the message
    if len(data) > MAX_BYTES:
        raise Malformed("a batch is too long")
    if not (0 <= batch.as_of <= 1e12 and batch.clock >= 0):
        raise Malformed("a batch has an impossible time")
    return id, batch
