"""Turns the book server's replies about one book into events. The offsets are those of the layouts in rpc.py."""

from cython import address, bint, declare, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.status import is_notice
from cython.cimports.fh.citrius.books.dispatcher import Dispatcher
from cython.cimports.fh.citrius.recovery.replies import PARTICIPANT_BYTES
from cython.cimports.fh.citrius.wire import layout as wire
from cython.cimports.fh.citrius.wire.decoder import as_ask
from cython.cimports.fh.citrius.wire.layout import side_of, trading_day
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t
from cython.cimports.libc.string import memcpy
from cython.cimports.ringbuf.native import Bytes, big16, big32, big64


class Replies:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher
        self.publisher = dispatcher.publisher
        self.decoder = dispatcher.decoder
        self.sync = dispatcher.sync

    def publish_status(self, status: Bytes, size: int64_t, instrument: uint32_t) -> None:
        event = declare(Event)
        at = address(event)
        self.dispatcher.apply(self._draft(at, r.KIND_CLEAR, 0, instrument))
        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_HIGH, instrument).price = self._price(status + 78)
        self.publisher.publish(at)
        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_LOW, instrument).price = self._price(status + 83)
        self.publisher.publish(at)
        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_OPEN, instrument).price = self._price(status + 88)
        self.publisher.publish(at)

        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_LAST, instrument).price = self._price(status + 93)
        event.size = big32(status + 98)
        event.ts_event = big64(status + 102)
        event.other_id = big64(status + 110)
        event.participant, event.settlement, event.trade_through = status[118], status[119], status[120]
        event.extended_hours, event.sro, event.properties = status[121], status[122], status[123]
        self.publisher.publish(at)

        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_CLOSE, instrument).price = self._price(status + 124)
        event.other_id = big64(status + 129)
        today = trading_day(self.sync.streams[event.channel].sent or event.ts_recv)
        if event.other_id and trading_day(event.other_id) < today:
            event.code = r.STATISTIC_PREVIOUS_CLOSE
        self.publisher.publish(at)
        if event.code != r.STATISTIC_CLOSE and self.publisher.status(instrument).close != NO_PRICE:
            self.publisher.publish(self._draft(at, r.KIND_STATISTIC, r.STATISTIC_CLOSE, instrument))

        self._statuses(status, size, instrument)

        self._draft(at, r.KIND_STATISTIC, r.STATISTIC_VOLUME, instrument).size = big64(status + 70)
        event.ts_event = self.sync.streams[event.channel].sent  # dates the row, for the next start of day
        if event.size < 0:
            self.publisher.counters.out_of_range += 1
        else:
            self.publisher.publish(at)

    def _statuses(self, status: Bytes, size: int64_t, instrument: uint32_t) -> None:
        """The band, trading status, short sale status and session. The book's own outranks any participant's."""
        event = declare(Event)
        at, row = address(event), self.publisher.status(instrument)
        has_band: bint = False
        given: uint8_t = 0  # bit n: a participant has given field n
        for index in range(big16(status + 8), 0, -1):
            entry = status + size - index * PARTICIPANT_BYTES
            self._draft(at, r.KIND_PRICE_BAND, entry[11], instrument).participant = entry[0]
            event.other_price, event.price = self._price(entry + 1), self._price(entry + 6)
            if event.price != NO_PRICE or event.other_price != NO_PRICE:
                has_band = True
                self.publisher.publish(at)
            for field in range(2):
                if entry[12 + field]:
                    self._draft(at, r.KIND_TRADING_STATUS + field, entry[12 + field], instrument).participant = entry[0]
                    event.flags |= r.FLAG_ONE_PARTICIPANT if status[149 + field] else 0
                    given |= (field == 1 or not is_notice(event.code)) << field
                    self.publisher.publish(at)
        # What the snapshot does not give has been withdrawn.
        if not has_band and (row.price_band or row.lower_band != NO_PRICE or row.upper_band != NO_PRICE):
            self.publisher.publish(self._draft(at, r.KIND_PRICE_BAND, 0, instrument))
        for field in range(3):  # the row has them in the same order
            code: uint8_t = status[149 + field]
            if field == 0 and is_notice(code):
                code = r.TRADING_STATUS_UNKNOWN  # the notice has hidden whether a halt began or ended
            if code or (address(row.trading_status)[field] and not given >> field & 1):
                kind: uint8_t = r.KIND_SESSION if field == 2 else r.KIND_TRADING_STATUS + field
                self.publisher.publish(self._draft(at, kind, code, instrument))

    def publish_entry(self, entry: Bytes, instrument: uint32_t) -> uint8_t:
        """Returns the Reason, if the entry does not fit its book."""
        event = declare(Event)
        self._draft(address(event), r.KIND_ADD, 0, instrument).side = side_of(entry[16])
        event.size = big32(entry + 17)
        event.price = self.decoder.scale(big32(entry + 21), entry[25])
        event.participant = entry[26]
        event.ts_event = big64(entry + 27)
        event.condition = entry[36]
        event.order_id = big64(entry + 37)
        memcpy(event.mpid, entry + 45, 4)
        if event.side != r.SIDE_BID and event.side != r.SIDE_ASK:
            return r.REASON_INVALID_ORDER if event.size else r.REASON_NONE
        if not self.dispatcher.depth_feed:
            event.code = entry[35]
            nbbo: uint8_t = event.code & 15 if event.side == r.SIDE_BID else event.code >> 4
            event.kind = r.KIND_BEST if nbbo & wire.NBBO_APPENDAGE else r.KIND_QUOTE
            if event.kind == r.KIND_QUOTE:
                event.sets = r.SETS_BID if nbbo & wire.NBBO_IS or self._is_unmarked_top(address(event)) else 0
                if event.side == r.SIDE_ASK:
                    as_ask(address(event))
        return self.dispatcher.apply(address(event))

    def _is_unmarked_top(self, quote: pointer[Event]) -> bint:
        """An NBBO feed's snapshot may mark nothing. Then its first quote of a side that could be the NBBO is."""
        if quote.code or self.decoder.consolidated:
            return False
        is_first: bint = self.publisher.books.all[quote.instrument].ladders[quote.side - r.SIDE_BID].count == 0
        return not self.decoder.has_nbbo or (is_first and (quote.condition == 0 or quote.condition & 0x80))

    def _draft(self, event: pointer[Event], kind: uint8_t, code: uint8_t, instrument: uint32_t) -> pointer[Event]:
        self.publisher.draft(event, kind, instrument)
        event.code = code
        event.flags = r.FLAG_SNAPSHOT
        event.seq = self.sync.listings.all[instrument].through
        return event

    def _price(self, field: Bytes) -> int64_t:
        return self.decoder.scale(big32(field), field[4]) or NO_PRICE
