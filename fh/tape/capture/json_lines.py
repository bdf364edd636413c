"""Citrius datagrams as JSON lines, written straight from the wire by the layouts in messages.py.

A datagram with anything unusual in it is left to decode.py, which gives the same text for the others too.
"""

import json
import struct
from collections.abc import Callable
from decimal import Decimal

from cython import address, bint, cast, p_const_char, pointer, sizeof
from cython import int as c_int
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.tape.capture.json_lines import (
    AT_NBBO,
    FLUSH_BYTES,
    MAX_FIELDS,
    MAX_LABEL_BYTES,
    MAX_LINE_BYTES,
    NUMBER,
    PRICE,
    TEXT,
    Field,
    Form,
    Label,
)
from cython.cimports.fh.tape.capture.packets import Row
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t
from cython.cimports.libc.string import memcpy, memmove, strlen
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big32, big64

from fh.book.memory import allocate
from fh.citrius.wire import messages
from fh.citrius.wire.fields import Fields
from fh.tape.capture.datagrams import Batch, destination_text
from fh.tape.capture.decode import decode_datagram

KINDS = {"B": NUMBER, "H": NUMBER, "I": NUMBER, "Q": NUMBER, "IB": PRICE, "s": TEXT}


def set_label(label: pointer[Label], text: str) -> c_int:
    encoded: bytes = text.encode()
    assert len(encoded) <= MAX_LABEL_BYTES
    label.size = len(encoded)
    memcpy(label.text, cast(p_const_char, encoded), label.size)
    return 0


def set_form(form: pointer[Form], opening: str, fields: Fields, comma: str) -> c_int:
    assert len(fields.names) <= MAX_FIELDS
    set_label(address(form.label), opening)
    for name, code in fields.parts:
        size = struct.calcsize(f">{code}")
        if name:
            field: pointer[Field] = address(form.fields[form.count])
            set_label(address(field.label), f'{", " if form.count else comma}"{name}": ')
            field.kind, field.offset, field.size = KINDS[code.lstrip("0123456789")], form.size, size
            form.count += 1
        form.size += size
    return 0


def plain_price(price: Decimal) -> str:
    return f"{price.normalize():f}"


class JsonLines:
    def __init__(self) -> None:
        self.lines: dict[int, bytes] = {}  # the destinations that have had a Citrius block
        self.memory = allocate(258 * sizeof(Form) + FLUSH_BYTES + wire.MAX_MESSAGES * MAX_LINE_BYTES)
        self.forms = cast(pointer[Form], address_of(self.memory))
        self.appendages = self.forms + 256  # the bid's, then the ask's
        self.start = self.end = cast(pointer[uint8_t], self.appendages + 2)
        number: int64_t
        for number, message in messages.MESSAGES.items():
            opening = f', "type": {number}, "name": "{message.name}", "fields": {{'
            set_form(self.forms + number, opening, message.fields, "")
        for number, fields in enumerate(messages.APPENDAGES.values()):
            set_form(self.appendages + number, "", fields, ", ")

    def write(self, batch: Batch, write: Callable[[bytes], object]) -> None:
        data: Bytes = address_of(batch.data)
        rows: pointer[Row] = cast(pointer[Row], address_of(batch.rows))
        count: int64_t = len(batch.rows)
        for index in range(count):
            row: pointer[Row] = rows + index
            block: Bytes = data + row.offset
            is_done: bint = self.add_datagram(row, block)
            if not is_done or self.end - self.start >= FLUSH_BYTES or index == count - 1:
                text: bytes = self.start[: self.end - self.start]
                self.end = self.start
                write(text)
            if not is_done:
                for message in decode_datagram(row.ts, destination_text(row.destination), block[: row.size]):
                    write(json.dumps(message, default=plain_price).encode() + b"\n")

    def add_datagram(self, row: pointer[Row], block: Bytes) -> c_int:
        """False if it is left to decode.py."""
        line = self.lines.get(row.destination)
        if line is None:
            if not row.size or block[0] != wire.VERSION or not messages.is_block(block[: row.size]):
                return True
            line = self.lines[row.destination] = destination_text(row.destination).encode()
        before: pointer[uint8_t] = self.end
        if self.put_block(row.ts, line, block, row.size):
            return True
        self.end = before
        return False

    def put_block(self, ts: int64_t, line: bytes, block: Bytes, size: int64_t) -> bint:
        if size < wire.BLOCK_HEADER:
            return False
        size = min(size, cast(int64_t, big16(block + wire.AT_SIZE)))
        at: int64_t = wire.BLOCK_HEADER
        for index in range(cast(int64_t, block[wire.AT_COUNT])):
            if at + wire.MESSAGE_HEADER > size:
                return False
            length: int64_t = big16(block + at + 1)
            self.put_text(b'{"ts_recv": ')
            self.put_number(ts)
            self.put_text(b', "line": "')
            self.put_text(line)
            self.put_text(b'", "source": ')
            self.put_number(big32(block + wire.AT_SOURCE))
            self.put_text(b', "seq": ')
            self.put_number(big64(block + wire.AT_SEQ) + index)
            self.put_text(b', "sent_ts": ')
            self.put_number(big64(block + wire.AT_SENT))
            self.put_text(b', "transmission": ')
            self.put_number(block[wire.AT_TRANSMISSION])
            if at + length > size or not self.put_message(block + at, length):
                return False
            self.put_text(b"}}\n")
            at += length
        return True

    def put_message(self, message: Bytes, size: int64_t) -> bint:
        form: pointer[Form] = self.forms + message[0]
        at: int64_t = wire.MESSAGE_HEADER
        if not form.label.size or not self.put_fields(form, message + at, size - at):
            return False
        side: c_int
        for side in range(2):
            if message[0] == wire.TOP and message[AT_NBBO] >> 4 * side & wire.NBBO_APPENDAGE:
                at += form.size
                form = self.appendages + side
                if not self.put_fields(form, message + at, size - at):
                    return False
        return True

    def put_fields(self, form: pointer[Form], body: Bytes, size: int64_t) -> bint:
        if size < form.size:
            return False
        self.put(form.label.text, form.label.size)
        for index in range(form.count):
            field: pointer[Field] = address(form.fields[index])
            value: Bytes = body + field.offset
            self.put(field.label.text, field.label.size)
            if field.kind == NUMBER:
                number: uint64_t = 0
                for at in range(field.size):
                    number = number << 8 | value[at]
                self.put_number(number)
            elif field.kind == PRICE:
                self.put_price(big32(value), value[4])
            elif not self.put_name(value, wire.unpadded(value, field.size)):
                return False
        return True

    def put(self, text: p_const_char, size: int64_t) -> None:
        memcpy(self.end, text, size)
        self.end += size

    def put_text(self, text: p_const_char) -> None:
        self.put(text, strlen(text))

    def put_number(self, number: uint64_t) -> None:
        last: pointer[uint8_t] = self.end + 20  # the digits are written backwards from here, and then moved up
        first: pointer[uint8_t] = last
        while number or first == last:
            first -= 1
            first[0] = 48 + number % 10
            number //= 10
        memmove(self.end, first, last - first)
        self.end += last - first

    def put_price(self, mantissa: uint64_t, places: int64_t) -> None:
        while places and mantissa % 10 == 0:
            mantissa //= 10
            places -= 1
        self.put_text(b'"')
        digits: pointer[uint8_t] = self.end
        self.put_number(mantissa)
        while self.end - digits <= places:
            memmove(digits + 1, digits, self.end - digits)
            digits[0] = 48
            self.end += 1
        if places:
            point: pointer[uint8_t] = self.end - places
            memmove(point + 1, point, places)
            point[0] = 46
            self.end += 1
        self.put_text(b'"')

    def put_name(self, text: Bytes, size: int64_t) -> bint:
        """False if it would need escapes."""
        for at in range(size):
            if not 32 <= text[at] < 127 or text[at] in b'"\\':
                return False
        self.put_text(b'"')
        self.put(cast(p_const_char, text), size)
        self.put_text(b'"')
        return True
