"""Template 151: the best bid and offer."""

from cython import address, bint, declare
from cython.cimports.fh import native_records as r
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.presence import groups_of
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import Push, count_of, number_of, on_side, size_field
from cython.cimports.fh.rithmic.ticker.pushes.quote_writer import HAS_LEAN_PRICE
from cython.cimports.fh.rithmic.ticker.pushes.writer import BookWriter
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t


class QuoteWriter(BookWriter):
    def on_push(self, push: Push) -> bint:
        if self.state == r.STATE_STALE:
            return False
        event = declare(Event)
        groups = groups_of(number_of(push, p.PRESENCE_BITS), number_of(push, p.CLEAR_BITS))
        named: uint64_t = groups.named
        given: uint64_t = groups.given
        if not named and (_size_of(push, r.SIDE_BID) or _size_of(push, r.SIDE_ASK)):
            self.book.fail_malformed("a quote has a size and no presence bits")
            return False
        is_stored: bint = number_of(push, p.IS_SNAPSHOT)
        self.about(p.vendor_time(push), 0, is_stored * r.FLAG_SNAPSHOT, 0)
        side: uint8_t
        for side in range(r.SIDE_BID, r.SIDE_ASK + 1):
            if given & side:
                if not self._set(push, side):
                    return False
            elif named & side:
                self.publish(self.draft(address(event), r.KIND_BEST, side, NO_PRICE, 0), 0)
        if named & HAS_LEAN_PRICE:
            lean: int64_t = self.price(p.double_at(push, p.LEAN_PRICE, 0)) if given & HAS_LEAN_PRICE else NO_PRICE
            self.statistic(r.STATISTIC_LEAN_PRICE, lean, 0)
        if self.state == r.STATE_SYNCING:
            self.book.learn(named & r.SIDE_BOTH, is_stored=is_stored)
        self.publisher.flush()
        return not is_stored

    def _set(self, push: Push, side: uint8_t) -> bint:
        size: int64_t = _size_of(push, side)
        if size and not count_of(push, on_side(p.BID_PRICE, side)):
            self.book.fail_malformed("a quote has a size and no price")
            return False
        event = declare(Event)
        price: int64_t = self.price(p.double_at(push, on_side(p.BID_PRICE, side), 0))
        self.draft(address(event), r.KIND_BEST, side, price, size)
        event.other_size = number_of(push, size_field(push, on_side(p.BID_IMPLICIT_SIZE, side)))
        return self.apply(address(event), number_of(push, on_side(p.BID_ORDERS, side)))


def _size_of(push: Push, side: uint8_t) -> int64_t:
    return number_of(push, size_field(push, on_side(p.BID_SIZE, side)))
