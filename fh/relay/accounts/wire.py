"""What the two sides say about accounts, in MessagePack.

A far host repeats its `Want` several times in each timeout. For each new attempt the relay restates the accounts,
and then sends what happens, in numbered `News`. A far host that misses one makes a new attempt.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Final, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from fh.accounts.entries import AnyEntry, Entry, Name
from fh.accounts.layout import MAX_ACCOUNTS
from fh.relay.wire import MAX_BYTES, Malformed, Moment, Number

VERSION: Final = 1
OVERHEAD_BYTES = 160  # the most that News has beside its entries


class Want(Struct):
    version: Literal[1]
    far_host: Number
    attempt: Number
    asked_at: Moment
    accounts: Annotated[tuple[Name, ...], Meta(max_length=MAX_ACCOUNTS)]


class News(Struct):
    version: Literal[1]
    attempt: Number
    stream: Number  # a restarted relay answers the same attempt with another
    number: Number
    as_of: Moment  # the `asked_at` of a Want: all that was published before that came has now been sent
    is_whole: bool  # or else it is to be applied together with the next. The first whole restates the accounts
    entries: list[AnyEntry]


M = TypeVar("M", Want, News)
encode = msgspec.msgpack.encode


def decode(data: bytes, kind: type[M]) -> M:
    try:
        return msgspec.msgpack.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise Malformed("it is damaged, or is another release's") from None  # the error might quote a figure


def pieces(entries: Sequence[Entry], max_payload: int) -> Iterator[list[Any]]:
    """At least one."""
    room, piece, size = min(max_payload, MAX_BYTES) - OVERHEAD_BYTES, list[Entry](), 0
    for entry in entries:
        length = len(encode(entry))
        if piece and size + length > room:
            yield piece
            piece, size = [], 0
        piece.append(entry)
        size += length
    yield piece


# Neither is under fh.ask or fh.data, so the permission to take a feed's books gives no access to these.


def ask_subject(origin: str) -> str:
    return f"fh.accounts.ask.{origin}"


def news_subject(origin: str, far_host: int) -> str:
    return f"fh.accounts.data.{origin}.{far_host:x}"
