"""Turns a server's bytes into events. The offsets here are those of the layouts in wire.py.

What is rare goes to a listener, the session: `on_control(message)`, `on_first_level(instrument)` before that
level is applied, `on_unfit_level(instrument, side, price, exists)`, and `on_doubt(instrument, reason, why)` when a
book can no longer be trusted.
"""

from typing import Any

from cython import address, bint, cast, declare, double, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.bo.parser import (
    FOLLOWED,
    HEADER,
    IGNORED,
    LEVEL_BYTES,
    LOGON_BYTES,
    MAX_MESSAGE,
    PRICE_SCALE,
    SIZE_SCALE,
    SYMBOL_ENUMS,
    TRADE_BYTES,
    UNSEEN,
    Stream,
    little32,
    little64,
)
from cython.cimports.fh.book.books import APPLIED
from cython.cimports.fh.book.fixed_point import UNFIT, to_units
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import UINT32_MAX, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcmp, memcpy, memset
from cython.cimports.ringbuf.native import Bytes, address_of, big16, big32, big64

from fh.bo.settings import BoFeed
from fh.bo.wire import Instrument
from fh.book.memory import allocate
from fh.enums import Reason
from fh.session.protocol import SessionError
from fh.session.retry.logins import Retry


class Parser:
    def __init__(self, settings: BoFeed, publisher: Publisher, listener: Any) -> None:
        self.memory = allocate(SYMBOL_ENUMS * sizeof(Stream))
        self.streams = cast(pointer[Stream], address_of(self.memory))
        self.listener = listener
        self.publisher = publisher
        self.counters = publisher.counters
        self.big = settings.byte_order == "big"
        self.stop_on_jump = settings.resync_on_jump
        self.reset()

    def reset(self) -> None:
        """For a new connection."""
        memset(self.streams, 0, SYMBOL_ENUMS * sizeof(Stream))
        self.partial = b""  # the start of a message whose end has yet to come
        self.seq = self.unnumbered = 0

    def follow(self, listing: Instrument, instrument: uint32_t) -> bool:
        """Apply a symbol's messages to an instrument. False if some have already gone by on this connection."""
        stream = self.streams + cast(uint32_t, listing.symbol_enum)
        if stream.use != UNSEEN:
            return False
        stream.use = FOLLOWED
        stream.instrument = instrument
        self.publisher.restate(instrument, r.STATISTIC_RESET)
        self.describe(listing, instrument)
        return True

    def describe(self, listing: Instrument, instrument: uint32_t) -> None:
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_INSTRUMENT, instrument)
        tick: int64_t = self._units(listing.tick, PRICE_SCALE)
        event.price = tick if tick > 0 else NO_PRICE
        event.size = max(0, self._units(listing.min_size, SIZE_SCALE))
        event.other_size = max(0, self._units(listing.max_size, SIZE_SCALE))
        self.publisher.announce(address(event))
        self._statistic(address(event), r.STATISTIC_TICK_SIZE, event.price, 0)

    def ignore(self, symbol_enum: uint32_t) -> None:
        self.streams[symbol_enum].use = IGNORED

    def progress(self, symbol_enum: uint32_t) -> tuple[int, bool]:
        """How many levels have come, and whether any was an update rather than part of a snapshot."""
        return self.streams[symbol_enum].levels_seen, self.streams[symbol_enum].has_updates

    def feed(self, data: bytes) -> None:
        """Raises SessionError if the stream cannot be followed any further.

        Leaves in `last_update_ts` the sending time of its last message for a live book, or 0.
        """
        self.last_update_ts = 0
        data = self.partial + data
        message: Bytes = data
        left: int64_t = len(data)
        while left >= HEADER:
            length: int64_t = self._short(message + 2)
            if not HEADER <= length <= MAX_MESSAGE:
                self.counters.malformed += 1
                if message[0] == ord("H") and length == LOGON_BYTES << 8 and self.seq == 0:
                    fix = f'set byte_order = "{"little" if self.big else "big"}"'
                    text = f"a logon reply of length {length} is in the other order: {fix}"
                    raise SessionError(text, Retry.CREDENTIALS, Reason.WRONG_FORMAT)
                text = f"a message claims a length of {length}: the limits are {HEADER} and {MAX_MESSAGE}"
                raise SessionError(text, reason=Reason.MALFORMED)
            if length > left:
                break
            self._message(message, length)
            message += length
            left -= length
        self.partial = message[:left]

    def _message(self, message: Bytes, length: int64_t) -> int:
        self.counters.messages += 1
        letter: uint8_t = message[0] if message[1] < ord("A") else 0  # no type of two letters is known
        if letter == ord("T"):
            if length >= LEVEL_BYTES:
                return self._level(message)
            self.counters.malformed += 1
            raise SessionError(f"a level update has {length} bytes, not {LEVEL_BYTES}", reason=Reason.MALFORMED)
        if letter == ord("V") and length >= TRADE_BYTES:
            return self._trade(message)
        self.unnumbered += 1
        if letter == ord("V"):
            self.counters.malformed += 1
            if length >= 10 and self.streams[self._short(message + 8)].use == FOLLOWED:
                self.publisher.restate(self.streams[self._short(message + 8)].instrument, r.STATISTIC_PARTIAL)
        elif letter in (ord("H"), ord("Q"), ord("Y")):
            self.listener.on_control(message[:length])
        else:
            self.counters.unknown_messages += 1
        return 0

    def _level(self, message: Bytes) -> int:
        event = declare(Event)
        stream = self.streams + self._short(message + 8)
        if not self._open(address(event), r.KIND_LEVEL, stream, message + 68):
            return 0
        if memcmp(stream.statistics, message + 12, sizeof(stream.statistics)):
            self._statistics(address(event), stream, message + 12)
        book = self.publisher.books.all + event.instrument
        if book.state == r.STATE_STALE:
            return 0
        stream.levels_seen += 1
        if stream.levels_seen == 1:
            self.listener.on_first_level(event.instrument)
        if book.state == r.STATE_LIVE:
            self.last_update_ts = event.ts_event
        event.price = self._units(self._double(message + 44), PRICE_SCALE)
        if event.price == UNFIT and event.side != r.SIDE_NONE:
            self.listener.on_unfit_level(
                event.instrument, event.side, self._double(message + 44), self._double(message + 52) != 0
            )
            return 0
        event.size = self._units(self._double(message + 52), SIZE_SCALE)
        orders: int64_t = self._units(self._double(message + 60), 1)
        self.counters.out_of_range += orders > UINT32_MAX
        event.orders = orders if 0 <= orders <= UINT32_MAX else 0
        if book.state == r.STATE_SYNCING and event.side != r.SIDE_NONE:
            event.flags = r.FLAG_SNAPSHOT
            stream.has_updates |= self._is_update(address(event))
        if event.side == r.SIDE_NONE:
            self.counters.malformed += 1
            self.listener.on_doubt(event.instrument, r.REASON_MALFORMED, "a level update has no side")
        elif event.size == UNFIT:
            self.listener.on_doubt(
                event.instrument, r.REASON_MALFORMED, "a level's size is negative, huge or not a number"
            )
        elif self.publisher.publish(address(event)) != APPLIED:
            self.listener.on_doubt(event.instrument, r.REASON_LEVELS_FULL, "no room for a level: raise max_levels")
        return 0

    def _is_update(self, level: pointer[Event]) -> bint:
        """Whether it removes a level, or changes one near the touch."""
        ladder = address(self.publisher.books.all[level.instrument].ladders[level.side - r.SIDE_BID])
        key: int64_t = -level.price if level.side == r.SIDE_ASK else level.price
        for index in range(ladder.count):
            if ladder.near[index].key == key:
                return True
        return level.size == 0

    def _trade(self, message: Bytes) -> int:
        event = declare(Event)
        stream = self.streams + self._short(message + 8)
        if not self._open(address(event), r.KIND_TRADE, stream, message + 28):
            return 0
        event.price = self._units(self._double(message + 12), PRICE_SCALE)
        event.size = self._units(self._double(message + 20), SIZE_SCALE)
        if self.publisher.books.all[event.instrument].state == r.STATE_LIVE:
            self.last_update_ts = event.ts_event
        if event.price == UNFIT or event.size == UNFIT:
            self.publisher.restate(event.instrument, r.STATISTIC_PARTIAL)
        else:
            # Not through Sets.LAST, which would take the first trade that we happen to see for the open.
            self.publisher.announce(address(event))
            self._statistic(address(event), r.STATISTIC_LAST, event.price, event.size)
            memcpy(stream.statistics, message + 12, 8)
        return 0

    def _open(self, event: pointer[Event], kind: uint8_t, stream: pointer[Stream], stamp: Bytes) -> int:
        """Draft an event from the time, number and side that both market messages have. False if it is unwanted."""
        seq: uint32_t = self._int(stamp + 8)
        # The numbers may run per session, where other messages may use some up, or per symbol.
        follows: bint = cast(uint32_t, seq - self.seq - 1) <= self.unnumbered or seq == cast(uint32_t, stream.seq + 1)
        if not follows and stream.seq:
            self.counters.sequence_jumps += 1
            if self.stop_on_jump:
                raise SessionError(f"the sequence jumped from {self.seq} to {seq}", reason=Reason.GAP)
        self.seq = stream.seq = seq
        self.unnumbered = 0
        if stream.use != FOLLOWED:
            self.counters.unknown_books += stream.use == UNSEEN
            stream.use = IGNORED
            return False
        self.publisher.draft(event, kind, stream.instrument)
        event.seq = seq
        event.ts_event = event.ts_vendor_send = max(0, cast(int64_t, self._long(stamp)))
        side: uint32_t = self._short(stamp + 12)
        event.side = side if side <= r.SIDE_ASK else r.SIDE_NONE
        return True

    def _statistics(self, level: pointer[Event], stream: pointer[Stream], fields: Bytes) -> None:
        """Every level update repeats all four. Those that changed are published."""
        index: int64_t
        for index in range(4):
            field: Bytes = fields + 8 * index
            if memcmp(stream.statistics + index, field, 8) == 0:
                continue
            memcpy(stream.statistics + index, field, 8)
            value: int64_t = self._units(self._double(field), SIZE_SCALE if index == 1 else PRICE_SCALE)
            price: int64_t = value if value > 0 else NO_PRICE
            if index == 1 and value == UNFIT:
                self._statistic(level, r.STATISTIC_PARTIAL, NO_PRICE, 0)
            elif index == 1:
                self._statistic(level, r.STATISTIC_VOLUME, NO_PRICE, value)
            elif index:
                self._statistic(level, r.STATISTIC_HIGH if index == 2 else r.STATISTIC_LOW, price, 0)
            elif value:
                last: Event = level[0]
                if stream.levels_seen == 0:  # a snapshot does not say when that trade was
                    last.ts_event = 0
                self._statistic(address(last), r.STATISTIC_LAST, price, 0)

    def _statistic(self, cause: pointer[Event], code: uint8_t, price: int64_t, size: int64_t) -> None:
        event = declare(Event)
        self.publisher.draft(address(event), r.KIND_STATISTIC, cause.instrument).code = code
        event.seq = cause.seq
        event.ts_event = event.ts_vendor_send = cause.ts_event
        event.price = price
        event.size = size
        self.publisher.publish(address(event))

    def _units(self, value: double, scale: int64_t) -> int64_t:
        units: int64_t = to_units(value, scale)
        self.counters.out_of_range += units == UNFIT
        return units

    def _double(self, field: Bytes) -> double:
        value = declare(double)
        bits: uint64_t = self._long(field)
        memcpy(address(value), address(bits), 8)
        return value

    def _long(self, field: Bytes) -> uint64_t:
        return big64(field) if self.big else little64(field)

    def _int(self, field: Bytes) -> uint32_t:
        return big32(field) if self.big else little32(field)

    def _short(self, field: Bytes) -> uint32_t:
        return big16(field) if self.big else field[0] | field[1] << 8
