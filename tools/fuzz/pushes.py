"""Rithmic's hot templates, written in every way that protobuf allows and in some that it does not."""

import itertools
import random
import struct
from contextlib import suppress
from unittest.mock import patch

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.unknown_fields import UnknownFieldSet

from fh.rithmic.connection.framing import decode, encode
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.ticker.book import Book
from fh.rithmic.ticker.pushes.protobuf import HOT, NAMES, Push
from fh.rithmic.ticker.session import Ticker
from fh.session.protocol import SessionError
from fh.sim.check import differences
from tools.fuzz.mutation import Outcomes, check_sound, mutate, pick
from tools.fuzz.sessions import Wired

VARINT, FIXED_64, DELIMITED, FIXED_32 = 0, 1, 2, 5
NUMBERS = (0, 1, 2, 3, 7, 8, 31, 32, 127, 128, 2**31 - 1, 2**31, 2**32, 2**32 + 1, 2**63 - 1, 2**63, 2**64 - 1)
PRICES = (0.0, -0.0, 99.75, 100.0, 100.25, -37.63, 1e-10, 9.3e9, -9e99, float("inf"), float("nan"))
TEXTS = (b"", b"1", b"2", b"07", b"x", b"\xff", b"\0", b"@", b"9" * 19, b"9" * 20, b"y" * 200)
STEPS_PER_LOGIN = 25
INPUTS_PER_STEP = 12  # of the market, which costs more than they do


def varint(number: int, padding: int = 0) -> bytes:
    groups = [number >> shift & 0x7F for shift in range(0, number.bit_length() or 1, 7)] + [0] * padding
    return bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])


def tagged(number: int, wire_type: int, value: bytes, padding: int = 0) -> bytes:
    length = varint(len(value), padding) if wire_type == DELIMITED else b""
    return varint(number << 3 | wire_type, padding) + length + value


def some_value(rng: random.Random, field: FieldDescriptor) -> tuple[int, bytes]:
    if field.type == field.TYPE_STRING:
        return DELIMITED, rng.choice(TEXTS)
    if field.type == field.TYPE_DOUBLE:
        return FIXED_64, struct.pack("<d", rng.choice(PRICES))
    number = rng.choice(NUMBERS) if rng.random() < 0.2 else rng.randint(1, 7 if field.enum_type else 3)
    return VARINT, varint(number, padding=number < 2**32 and rng.random() < 0.1)


def some_push(rng: random.Random) -> bytes:
    """A valid message. Its fields are in any order, and may be absent, repeated, packed, unknown or of a wrong type."""
    kind = rng.choice(HOT)
    template, *fields = kind.DESCRIPTOR.fields
    parts = [tagged(template.number, VARINT, varint(kind().template_id))]
    for field in fields:
        values = [some_value(rng, field) for _ in range(rng.choice((0, 0, 1, 1, 1, 2, 9)))]
        if values and values[0][0] != DELIMITED and rng.random() < 0.2:
            parts.append(tagged(field.number, DELIMITED, b"".join(value for _, value in values)))
        else:
            parts += (tagged(field.number, *value, padding=rng.random() < 0.02) for value in values)
    for _ in range(rng.choice((0, 0, 1, 3))):
        number = rng.choice((1, 20, 2**29 - 1, template.number, rng.choice(fields).number))
        parts.append(tagged(number, *rng.choice(((FIXED_32, b"four"), (FIXED_64, b"12345678"), (DELIMITED, b"")))))
    rng.shuffle(parts)
    return b"".join(parts)


def with_other_fields(rng: random.Random, payload: bytes) -> bytes:
    """Still valid, with a field or two changed or left out."""
    message = decode(payload)
    fields, extra = message.DESCRIPTOR.fields[1:], b""
    for _ in range(pick(rng, (1, 1, 2))):
        if rng.random() < 0.3:
            message.ClearField(pick(rng, fields).name)
            continue
        field = pick(rng, [each for each in fields if each.name in NAMES])
        if not field.has_presence:
            del getattr(message, field.name)[-1:]  # so that the lists stay of one length
        extra += tagged(field.number, *some_value(rng, field))
    return message.SerializePartialToString() + extra


def as_bits(message: Message) -> dict[str, list[int | bytes]]:
    """In the form that `Push.read` gives."""

    def plain(value: float | str | bytes) -> int | bytes:
        if isinstance(value, float):
            return int.from_bytes(struct.pack(">d", value))
        return value % 2**64 if isinstance(value, int) else value.encode() if isinstance(value, str) else value

    return {
        field.name: [plain(each) for each in ([value] if field.has_presence else value)]
        for field, value in message.ListFields()
        if field.name in NAMES
    }


def check_against_protobuf(push: Push, payload: bytes) -> bool:
    """If the compiled decoder accepts it, protobuf must, and read it alike. Returns whether it did."""
    if (fields := push.read(payload)) is None:
        return False
    message = decode(payload)
    theirs = message.template_id, as_bits(message), len(UnknownFieldSet(message))
    assert (push.template_id, fields, push.unknown_fields) == theirs, payload.hex()
    return True


def rithmic_pushes(rng: random.Random) -> Outcomes:
    """Each comes in a sound frame, and most name a contract that has a book, so that they reach its writer."""
    book = rng.choice(("orders", "levels", "top"))
    keys = {"book": book, "symbols": ("ESH7@CME",), "bars": (), "audit_interval": 0.1}
    wired, push = Wired("rithmic", Ticker, rng.randrange(1000), **keys), Push()
    wired.venue.trading = False
    contract = wired.venue.gateway(wired.name).contracts["ESH7@CME"]
    address = pb.LastTrade(symbol=contract.symbol, exchange=contract.exchange).SerializePartialToString()
    made_up = [some_push(rng) + address for _ in range(50)]

    is_forgiving, fail = False, Book.fail

    def give(payload: bytes) -> None:
        """Most faults cost only their push here, or nearly all inputs would meet a stale book, which ignores them."""
        nonlocal is_forgiving
        is_forgiving = rng.random() < 0.995
        with suppress(SessionError):
            wired.session.on_data(b"\x82\x7e" + len(payload).to_bytes(2) + payload, 1, wired.now)
        is_forgiving = False

    with patch.object(Book, "fail", lambda *given, **named: is_forgiving or fail(*given, **named)):
        for count in itertools.count():
            wired.turn()  # so that inputs also meet snapshots and audits
            if count % STEPS_PER_LOGIN == 0 or not wired.session.established:
                check_sound(wired.feed)
                wired.hang_up(SessionError("damaged books ignore what comes, so start afresh"))
                wired.turn_until(lambda: not differences(wired.feed, wired.venue.expected(wired.name)))
            payloads = [encode(message, prefixed=False) for _, message in contract.step(contract.seq + 1, wired.now)]
            for _ in range(INPUTS_PER_STEP):
                original = pick(rng, payloads if payloads and rng.random() < 0.85 else made_up)
                mutant = (with_other_fields if rng.random() < 0.6 else mutate)(rng, original)
                is_accepted = check_against_protobuf(push, mutant)
                give(mutant)
                yield "accepted" if is_accepted else "declined"
            for payload in payloads:
                give(payload)
