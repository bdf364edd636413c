"""Turns a server's lines into events.

What is rare goes to a listener, the session: `on_control(line)`, `on_answer(instrument)` before the first line
of a subscription is applied, `on_progress(instrument, is_last)` for each read that has some of its snapshot,
`on_spare_end(instrument)` for an ES of a live book, and `on_doubt(instrument, reason, why)` when a book can no
longer be trusted.
"""

import secrets
from typing import Any

from cython import address, bint, cast, declare, p_const_char, pointer, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.books import APPLIED, LEVELS_FULL, ORDERS_FULL
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_INSTRUMENT, NO_PRICE, SYMBOL_BYTES
from cython.cimports.fh.lightspeed.clock import EasternClock
from cython.cimports.fh.lightspeed.fields import (
    MALFORMED,
    MAX_FIELDS,
    Field,
    cross_of,
    is_name,
    letter_of,
    number_of,
    order_id_of,
    price_of,
    side_of,
    split,
)
from cython.cimports.fh.lightspeed.parser import ECN_BYTES, MAX_LINE, Subscription
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import INT64_MAX, UINT32_MAX, int64_t, uint8_t, uint32_t
from cython.cimports.libc.string import memchr, memcpy
from cython.cimports.ringbuf.native import Bytes, address_of

from fh.book.memory import allocate
from fh.enums import Reason
from fh.session.protocol import SessionError


class Parser:
    def __init__(self, publisher: Publisher, listener: Any) -> None:
        scratch = MAX_FIELDS * sizeof(Field) + SYMBOL_BYTES
        self.memory = allocate(scratch + publisher.images.count * sizeof(Subscription))
        self.fields = cast(pointer[Field], address_of(self.memory))
        self.symbol = cast(pointer[uint8_t], self.fields + MAX_FIELDS)
        self.subscriptions = cast(pointer[Subscription], self.symbol + SYMBOL_BYTES)
        self.listener = listener
        self.publisher = publisher
        self.counters = publisher.counters
        self.clock = EasternClock()
        self.reset()

    def reset(self) -> None:
        """For a new connection."""
        self.memory.fill(0)
        self.has_imbalances = False
        self.read = 0
        self.partial = b""  # the start of a line whose end has yet to come
        self.seed = secrets.randbits(64)  # so that ids which collided once do not again

    def follow(self, instrument: uint32_t, participant: uint8_t) -> bool:
        """Apply an instrument's lines unless its book is stale. False if this connection has had it already."""
        is_first: bint = self.subscriptions[instrument].participant == 0
        self.subscriptions[instrument].participant = participant
        return is_first

    def drop_imbalances(self) -> None:
        """Those that come next will be missed."""
        for instrument in range(self.counters.instruments if self.has_imbalances else 0):
            self._drop_imbalance(instrument)

    def feed(self, data: bytes, ts_recv: int64_t) -> None:
        """Raises SessionError if the stream cannot be followed any further.

        Leaves in `last_update_ts` the latest time at which it says that something happened to a live book, or 0.
        """
        self.last_update_ts = 0
        self.read += 1
        if self.clock.advance(ts_recv):
            for instrument in range(self.counters.instruments):
                self.publisher.restate(instrument, r.STATISTIC_NEW_DAY)
                if (
                    self.subscriptions[instrument].answered
                    and self.publisher.books.all[instrument].state != r.STATE_LIVE
                ):
                    self.publisher.restate(instrument, r.STATISTIC_PARTIAL)
        data = self.partial + data
        line: Bytes = data
        left: int64_t = len(data)
        while True:
            end: Bytes = cast(Bytes, memchr(line, ord("\n"), left))
            length: int64_t = end - line if end else left
            if length > MAX_LINE:
                self.counters.malformed += 1
                raise SessionError(f"a line is longer than the limit of {MAX_LINE} bytes", reason=Reason.MALFORMED)
            if not end:
                break
            self._line(line, length - (length > 0 and line[length - 1] == ord("\r")))
            line += length + 1
            left -= length + 1
        self.partial = line[:left]

    def _line(self, line: Bytes, length: int64_t) -> int:
        if length == 0:
            return 0
        self.counters.messages += 1
        self.malformed = False
        split(line, length, self.fields)
        first: uint8_t = line[0] if self.fields[0].length == 2 else 0
        second: uint8_t = line[1] if first else 0
        if first == ord("E") and second in b"ACERSTX":
            self._book_line(second)
        elif first == ord("A") and second == ord("I"):
            self._arca_imbalance()
        elif first == ord("N") and second == ord("I"):
            self._inet_imbalance()
        else:
            self.listener.on_control(line[:length])
        return 0

    # Books

    def _book_line(self, letter: uint8_t) -> int:
        event = declare(Event)
        instrument: uint32_t = NO_INSTRUMENT
        if self.fields[1].length == ECN_BYTES and self.fields[2].length:
            length: int64_t = self._spell(self.fields[2], cast(p_const_char, self.fields[1].text))
            instrument = self.publisher.symbols.find(self.symbol, length)
        else:
            self.malformed = True
        is_ours: bint = instrument != NO_INSTRUMENT and self.subscriptions[instrument].participant != 0
        if is_ours and not self.subscriptions[instrument].is_settled:
            self._note_progress(instrument, letter in b"CS")
        state: uint8_t = self.publisher.books.all[instrument].state if is_ours else r.STATE_STALE
        self.publisher.draft(address(event), 0, instrument)
        if letter == ord("T"):
            self._read_trade(address(event))
        elif letter not in b"CS":
            event.flags = r.FLAG_SNAPSHOT if letter == ord("A") and state == r.STATE_SYNCING else 0
            self._read_order(address(event), letter)
        self.counters.malformed += self.malformed

        if not is_ours:
            if self.malformed and letter != ord("T"):
                raise SessionError("a malformed line may have changed any book", reason=Reason.MALFORMED)
            if self.malformed and instrument == NO_INSTRUMENT:  # the trade may have been any book's
                for instrument in range(self.counters.instruments):
                    if self.subscriptions[instrument].answered:
                        self.publisher.restate(instrument, r.STATISTIC_PARTIAL)
            self.counters.unknown_books += 1
        elif state == r.STATE_STALE:
            pass
        elif letter == ord("S") and state == r.STATE_LIVE:
            self.listener.on_spare_end(instrument)
        elif letter == ord("S"):
            self.publisher.states.set_live(instrument)
        elif letter == ord("C"):
            self.publisher.states.set_syncing(instrument, r.REASON_UPSTREAM_GAP)
            self.publisher.clear(instrument, 0)
            self.publisher.restate(instrument, r.STATISTIC_PARTIAL)  # the next snapshot will not say what traded
            self._drop_imbalance(instrument)
        else:
            if state == r.STATE_LIVE and letter != ord("A"):  # an add has its order's priority, which may be old
                self.last_update_ts = max(self.last_update_ts, event.ts_event)
            event.participant = self.subscriptions[instrument].participant
            self._apply(address(event))
        return 0

    def _note_progress(self, instrument: uint32_t, is_last: bint) -> int:
        subscription = self.subscriptions + instrument
        if not subscription.answered:
            subscription.answered = True
            self.listener.on_answer(instrument)
        if is_last or subscription.read != self.read:
            subscription.is_settled, subscription.read = is_last, self.read
            self.listener.on_progress(instrument, is_last)
        return 0

    def _apply(self, event: pointer[Event]) -> int:
        side: uint8_t = event.side
        if self.malformed or event.size > UINT32_MAX:
            self.counters.out_of_range += not self.malformed
            if event.kind == r.KIND_TRADE:
                self.publisher.restate(event.instrument, r.STATISTIC_PARTIAL)
            elif self.malformed:
                self.listener.on_doubt(event.instrument, r.REASON_MALFORMED, "a line is malformed")
            else:
                self.listener.on_doubt(event.instrument, r.REASON_INVALID_ORDER, "an order's size is above 2**32 - 1")
            return 0
        outcome = self.publisher.publish(event)
        if event.sets and event.price == NO_PRICE:  # the last, high and low lack this trade
            self.publisher.restate(event.instrument, r.STATISTIC_PARTIAL)
        if outcome == ORDERS_FULL:
            self.listener.on_doubt(event.instrument, outcome, "no room for an order: raise max_orders")
        elif outcome == LEVELS_FULL:
            self.listener.on_doubt(event.instrument, outcome, "no room for a price level: raise max_levels")
        elif outcome != APPLIED or event.side != side:  # the book has put in the side on which the order rested
            reason: uint8_t = r.REASON_INVALID_ORDER if outcome == APPLIED else outcome
            self.listener.on_doubt(event.instrument, reason, "a line does not fit the orders that the book holds")
        return 0

    def _read_order(self, event: pointer[Event], letter: uint8_t) -> None:
        fields = self.fields
        event.side = side_of(fields[3])
        event.order_id = order_id_of(fields[4], self.seed)
        self.malformed |= event.side == r.SIDE_NONE or fields[4].length == 0
        if letter == ord("A"):
            event.kind, event.size, event.price = r.KIND_ADD, self._number(fields[5]), self._price(fields[6])
            event.ts_event = self._time(fields[7], event.flags & r.FLAG_SNAPSHOT)
            memcpy(event.mpid, fields[8].text, min(fields[8].length, 4))
        elif letter == ord("R"):
            event.kind, event.size, event.price = r.KIND_MODIFY, self._number(fields[5]), self._price(fields[6])
            reset: uint8_t = letter_of(fields[7])
            event.flags = (reset == ord("T")) * r.FLAG_LOST_PRIORITY + (reset == ord("F")) * r.FLAG_KEPT_PRIORITY
            event.ts_event = self._time(fields[8], False)
        elif letter == ord("E"):
            event.kind, event.size = r.KIND_EXECUTE, self._number(fields[5])
            event.sets = r.SETS_VOLUME | r.SETS_LAST | r.SETS_RANGE
            event.ts_event = self._time(fields[6], False)
        else:
            event.kind, event.ts_event = r.KIND_DELETE, self._time(fields[6], False)

    def _read_trade(self, event: pointer[Event]) -> None:
        event.kind, event.sets = r.KIND_TRADE, r.SETS_VOLUME | r.SETS_LAST | r.SETS_RANGE
        event.side = side_of(self.fields[3])
        event.price, event.size = self._price(self.fields[4]), self._number(self.fields[5])
        event.ts_event = self._time(self.fields[6], False)

    # Imbalances

    def _arca_imbalance(self) -> None:
        event, market = declare(Event), declare(Event)
        self.publisher.draft(address(event), r.KIND_IMBALANCE, 0).participant = r.PARTICIPANT_NYSE_ARCA
        event.ts_event = self._time(self.fields[8], False)
        market = event
        market.kind, market.code = r.KIND_STATISTIC, r.STATISTIC_MARKET_IMBALANCE
        self._read_imbalance(address(market), self.fields[5])
        self._read_imbalance(address(event), self.fields[4])
        event.side = side_of(self.fields[7]) or event.side
        event.price = self._price(self.fields[2]) or NO_PRICE
        event.other_size = self._number(self.fields[3])
        event.code = cross_of(letter_of(self.fields[6]))
        self._publish_imbalance(address(event), address(market), b"ARCA")

    def _inet_imbalance(self) -> None:
        event, far = declare(Event), declare(Event)
        self.publisher.draft(address(event), r.KIND_IMBALANCE, 0).participant = r.PARTICIPANT_NASDAQ
        event.ts_event = self._time(self.fields[10], False)
        far = event
        far.kind, far.code, far.price = r.KIND_STATISTIC, r.STATISTIC_FAR_PRICE, self._price(self.fields[5]) or NO_PRICE
        event.other_size = self._number(self.fields[2])
        self._read_imbalance(address(event), self.fields[3])
        event.side, event.condition = side_of(self.fields[4]), letter_of(self.fields[4])
        event.other_price = self._price(self.fields[6]) or NO_PRICE
        event.price = self._price(self.fields[7]) or NO_PRICE
        event.code, event.properties = cross_of(letter_of(self.fields[8])), letter_of(self.fields[9])
        self._publish_imbalance(address(event), address(far), b"INET")

    def _publish_imbalance(self, event: pointer[Event], detail: pointer[Event], ecn: p_const_char) -> None:
        listing = declare(Event)
        if not is_name(self.fields[1]):
            self.counters.malformed += 1
            return
        length: int64_t = self._spell(self.fields[1], ecn)
        instrument: uint32_t = self.publisher.symbols.find(self.symbol, length)
        if self.malformed or max(event.size, event.other_size, detail.size) == INT64_MAX:
            self.counters.malformed += self.malformed
            self.counters.out_of_range += not self.malformed
            if instrument != NO_INSTRUMENT:
                self._drop_imbalance(instrument)
            return
        self.has_imbalances = True
        if instrument == NO_INSTRUMENT:
            instrument = self.publisher.symbols.register(self.symbol, length, 0, 0)
            if instrument == NO_INSTRUMENT:
                return
            self.publisher.announce(self.publisher.draft(address(listing), r.KIND_INSTRUMENT, instrument))
            self.publisher.states.store(instrument, r.STATE_STALE, r.REASON_UNLISTED)
            self.publisher.symbols.announce_unlisted(instrument)  # it has no book
        event.instrument = detail.instrument = instrument
        self.publisher.publish(event)
        self.publisher.publish(detail)

    def _drop_imbalance(self, instrument: uint32_t) -> None:
        event = declare(Event)
        status = self.publisher.status(instrument)
        if status.cross or status.imbalance_size or status.paired_size or status.reference_price != NO_PRICE:
            self.publisher.draft(address(event), r.KIND_STATISTIC, instrument).code = r.STATISTIC_IMBALANCE_LOST
            self.publisher.publish(address(event))

    def _read_imbalance(self, event: pointer[Event], field: Field) -> None:
        sign: uint8_t = field.text[0] if field.length else 0
        if sign in b"+-":
            field.text += 1
            field.length -= 1
        event.size = self._number(field)
        if event.size:
            event.side = r.SIDE_ASK if sign in b"S-" else r.SIDE_BID

    # Fields

    def _spell(self, ticker: Field, ecn: p_const_char) -> int64_t:
        """Write TICKER@ECN to `symbol` if it fits, and return its length in any case."""
        length: int64_t = ticker.length + 1 + ECN_BYTES
        if length <= SYMBOL_BYTES:
            memcpy(self.symbol, ticker.text, ticker.length)
            self.symbol[ticker.length] = ord("@")
            memcpy(self.symbol + ticker.length + 1, ecn, ECN_BYTES)
        return length

    def _number(self, field: Field) -> int64_t:
        number: int64_t = number_of(field)
        self.malformed |= number == MALFORMED
        return number

    def _price(self, field: Field) -> int64_t:
        price: int64_t = price_of(field)
        self.malformed |= price == MALFORMED
        self.counters.out_of_range += price == NO_PRICE
        return price

    def _time(self, field: Field, is_past: bint) -> int64_t:
        stamp: int64_t = self._number(field)
        moment: int64_t = self.clock.to_utc(stamp, is_past)
        self.counters.out_of_range += moment == 0 and stamp != MALFORMED
        return moment
