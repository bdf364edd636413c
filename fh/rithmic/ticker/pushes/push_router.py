"""The ticker plant's inbox. It gives each hot message to a writer of its contract, and leaves the rest to the plant."""

from typing import Any

from cython import NULL, bint, cast, char, declare
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.rithmic.connection.inbox import Inbox
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import Push
from cython.cimports.fh.rithmic.ticker.pushes.push_router import MAX_NAME_BYTES
from cython.cimports.fh.rithmic.ticker.pushes.text_table import TextTable, text_of
from cython.cimports.fh.rithmic.ticker.pushes.writer import BookWriter, Writer
from cython.cimports.libc.stdint import int64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import Bytes, big32
from google.protobuf.unknown_fields import UnknownFieldSet

from fh.rithmic.connection.framing import Malformed
from fh.rithmic.connection.schema import Message, pb


class PushRouter(Inbox):
    def __init__(self, ticker: Any, publisher: Publisher, book_push: Message) -> None:
        """`book_push` is the class of message that updates this feed's kind of book."""
        Inbox.__init__(self, ticker)
        self.push = Push()
        self.counters = publisher.counters
        self.instruments = TextTable()
        self.writers: list[BookWriter | None] = []
        self.in_read: list[BookWriter] = []
        self.cancelling = ticker.cancelling
        self.book_template, self.trade_template = book_push().template_id, pb.LastTrade().template_id

    def add(self, writer: BookWriter) -> None:
        name: bytes = writer.name.encode()
        self.instruments.find_or_insert(text_of(cast(Bytes, name), len(name))).number = writer.instrument
        while len(self.writers) <= writer.instrument:
            self.writers.append(None)
        self.writers[writer.instrument] = writer

    def remove(self, writer: BookWriter) -> None:
        name: bytes = writer.name.encode()
        self.instruments.remove(self.instruments.find_or_insert(text_of(cast(Bytes, name), len(name))))
        self.writers[writer.instrument] = None

    def begin_read(self, ts_recv: int64_t) -> None:
        self.push.ts_recv = ts_recv
        self.has_news = False

    def end_read(self) -> int | None:
        """Returns the vendor's time of the read's last news, if it had any."""
        writer: BookWriter
        for writer in self.in_read:
            writer.is_in_read = False
            writer.on_end_of_read()
        self.in_read.clear()
        return self.news_time if self.has_news else None

    def on_unusual(self, message: Message) -> None:
        """A hot message that only the library could read. It is taken as the library writes it."""
        if any(field.field_number in message.DESCRIPTOR.fields_by_number for field in UnknownFieldSet(message)):
            raise Malformed("a message has a field that cannot be read")
        message.DiscardUnknownFields()
        payload: bytes = message.SerializePartialToString()
        if not self.take(payload, len(payload)):
            raise Malformed("a message cannot be read")

    def take(self, payload: Bytes, length: int64_t) -> bint:
        if length >= 4 and payload[0] == 0 and big32(payload) == length - 4:  # the prefixed framing
            payload += 4
            length -= 4
        if not self.push.parse(payload, length):
            return False
        self.counters.unknown_fields += self.push.unknown_fields
        if self.push.template_id == self.book_template or self.push.template_id == self.trade_template:
            self._route()
        return True

    def _route(self) -> int:
        writer = self._find()
        if writer is None:
            self._report_unknown_contract()
            writer = self._find()
        if writer is None:
            return 0
        if self.push.template_id == self.trade_template:
            return 0 if writer.trades is None else self._write(writer.trades)
        if writer.name in self.cancelling:
            return 0
        if self.push.has_lost_a_field:
            writer.book.fail_malformed("a field of an update has the wrong wire type")
            return 0
        if not writer.is_in_read:
            writer.is_in_read = True
            self.in_read.append(writer)
        return self._write(writer)

    def _report_unknown_contract(self) -> int:
        symbol = p.bytes_of(p.text_at(self.push, p.SYMBOL, 0)).decode(errors="replace")
        exchange = p.bytes_of(p.text_at(self.push, p.EXCHANGE, 0)).decode(errors="replace")
        if self.push.template_id == self.book_template and not (symbol and exchange):
            raise Malformed("an update names no contract")
        self.plant.on_unknown_contract(symbol, exchange)
        return 0

    def _find(self) -> BookWriter | None:
        symbol, exchange = p.text_at(self.push, p.SYMBOL, 0), p.text_at(self.push, p.EXCHANGE, 0)
        length: int64_t = symbol.length + 1 + exchange.length
        if length > MAX_NAME_BYTES:
            return None
        name = declare(char[MAX_NAME_BYTES])
        memcpy(name, symbol.start, symbol.length)
        name[symbol.length] = ord("@")
        memcpy(name + symbol.length + 1, exchange.start, exchange.length)
        row = self.instruments.find(text_of(name, length))
        return None if row == NULL else self.writers[row.number]

    def _write(self, writer: Writer) -> int:
        if writer.on_push(self.push):
            self.has_news, self.news_time = True, p.vendor_time(self.push)
        return 0
