"""What turns one contract's pushes of one template into events."""

from typing import Any

from cython import address, bint, declare, double, pointer
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.fixed_point import fixed_price, sizes_fit
from cython.cimports.fh.book.publisher import Publisher
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import Push
from cython.cimports.libc.stdint import int64_t, uint8_t, uint32_t, uint64_t


class Writer:
    def __init__(self, publisher: Publisher, instrument: uint32_t) -> None:
        self.publisher = publisher
        self.counters = publisher.counters
        self.instrument = instrument
        self.about(0, 0, 0, 0)

    def on_push(self, push: Push) -> bint:
        """Returns whether it was news, and not stored state, so that its age shows how late the feed is."""
        raise NotImplementedError

    def about(self, ts_vendor_recv: int64_t, ts_event: int64_t, flags: uint8_t, seq: uint64_t) -> None:
        """Set what the next events have in common."""
        subject = self.publisher.draft(address(self.subject), 0, self.instrument)
        subject.ts_vendor_recv, subject.ts_event, subject.flags, subject.seq = ts_vendor_recv, ts_event, flags, seq

    def draft(
        self, event: pointer[Event], kind: uint8_t, side: uint8_t, price: int64_t, size: int64_t
    ) -> pointer[Event]:
        event[0] = self.subject
        event.kind, event.side, event.price, event.size = kind, side, price, size
        return event

    def price(self, value: double) -> int64_t:
        """One that does not fit is counted, and becomes NO_PRICE."""
        price: int64_t = fixed_price(value)
        self.counters.out_of_range += price == NO_PRICE
        return price

    def publish(self, event: pointer[Event], orders: int64_t) -> uint8_t:
        """Returns the Reason why it did not fit, if any. A size of 2**63 or more has become negative by now."""
        if not sizes_fit(event, orders):
            self.counters.out_of_range += 1
            return r.REASON_MALFORMED
        event.orders = orders
        return self.publisher.publish(event)

    def statistic(self, code: uint8_t, price: int64_t, size: int64_t) -> bint:
        """False if it did not fit."""
        event = declare(Event)
        self.draft(address(event), r.KIND_STATISTIC, r.SIDE_NONE, price, size).code = code
        return self.publish(address(event), 0) == r.REASON_NONE


class BookWriter(Writer):
    """A call that fails the book also resets its writer, so nothing that the writer held may be used after one."""

    def __init__(self, book: Any) -> None:
        Writer.__init__(self, book.publisher, book.instrument)
        self.book = book
        self.name = book.name
        self.state = r.STATE_SYNCING
        self.trades = None  # their writer, while they are subscribed to
        self.is_in_read = False

    def apply(self, event: pointer[Event], orders: int64_t) -> bint:
        """False if it did not fit, and so failed the book."""
        reason: uint8_t = self.publish(event, orders)
        if reason:
            self.book.fail_to_fit(reason)
        return not reason

    def on_end_of_read(self) -> int:
        """After a read that had a push for this book."""
        return 0
