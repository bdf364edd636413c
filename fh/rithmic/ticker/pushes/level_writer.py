"""Template 156: price levels. A batch is held back until its end, so that no reader sees a part of one."""

from typing import Any

from cython import NULL, address, bint, declare, double, sizeof
from cython.cimports.fh import native_records as r
from cython.cimports.fh.book.fixed_point import fixed_price
from cython.cimports.fh.constants import NO_PRICE
from cython.cimports.fh.native_records import Event
from cython.cimports.fh.rithmic.ticker.pushes import protobuf as p
from cython.cimports.fh.rithmic.ticker.pushes.held import HeldPushes
from cython.cimports.fh.rithmic.ticker.pushes.level_writer import (
    BEGIN,
    CLEAR_ORDER_BOOK,
    END,
    MAX_BATCH_FRAMES,
    MAX_UNFIT_LEVELS,
    MIDDLE,
    NO_BOOK,
    SNAPSHOT_IMAGE,
)
from cython.cimports.fh.rithmic.ticker.pushes.protobuf import Push, count_of, number_at, number_of, on_side, size_field
from cython.cimports.fh.rithmic.ticker.pushes.text_table import TextTable, text_of
from cython.cimports.fh.rithmic.ticker.pushes.writer import BookWriter
from cython.cimports.libc.stdint import int64_t, uint8_t, uint64_t


class LevelWriter(BookWriter):
    def __init__(self, book: Any) -> None:
        BookWriter.__init__(self, book)
        self.batch = HeldPushes(book.ticker.held_push)
        self.bids, self.asks = TextTable(), TextTable()  # the prices that an image may have to remove
        self.unfit: set[tuple[int, str]] = set()  # sides, and prices as text, so that one NaN equals another
        self.images = 0
        self.images_are_news = book.ticker.settings.aggregated_quotes
        self.begun_at = 0.0

    def reset(self) -> None:
        self.batch.clear()
        self.bids.clear()
        self.asks.clear()
        self.unfit.clear()
        self.is_timed = False  # whether the book will look at `begun_at`
        self.may_resume = False  # it is stale, and its subscription stands

    def on_push(self, push: Push) -> bint:
        update: uint64_t = number_of(push, p.UPDATE_TYPE)
        is_news: bint = False
        if self.state == r.STATE_STALE:
            if not self.may_resume or update == NO_BOOK:
                return False
            self.book.resume()
        if update == NO_BOOK:
            self.book.on_no_book()
        elif update == CLEAR_ORDER_BOOK:
            event = declare(Event)
            self.book.on_clear()
            self.about(p.vendor_time(push), 0, 0, 0)
            self.publish(self.draft(address(event), r.KIND_CLEAR, r.SIDE_NONE, NO_PRICE, 0), 0)
        elif update == 0 or (self.batch.count > 0) != (update in (MIDDLE, END)):
            self.book.on_torn_batch()
        elif update in (BEGIN, MIDDLE):
            self._hold(push)
        elif self._end_batch(push):
            if self.state == r.STATE_LIVE:
                is_news = update != SNAPSHOT_IMAGE or self.images_are_news
            elif update != SNAPSHOT_IMAGE:
                self.book.on_early_change()
            elif _sides_of(push):
                self.book.learn(_sides_of(push), is_stored=True)
        self.publisher.flush()
        return is_news

    def _hold(self, push: Push) -> int:
        if self.batch.count == 0:
            self.begun_at = self.book.ticker.now
        self.batch.add(push)
        if self.batch.count > MAX_BATCH_FRAMES:
            self.book.fail_malformed("a batch of levels has no end")
        elif not self.is_timed:
            self.book.time_batch()
        return 0

    def _end_batch(self, last: Push) -> bint:
        """False if the book failed, as for each method below."""
        had_unfit: bint = len(self.unfit) > 0
        is_sound: bint = True
        self.batch.rewind()
        while is_sound and self.batch.advance():
            is_sound = self._apply_frame(self.batch.push)
        self.batch.clear()
        if not (is_sound and self._apply_frame(last)):
            return False
        return self._show_unfit() if had_unfit or self.unfit else True

    def _apply_frame(self, push: Push) -> bint:
        is_stored: bint = number_of(push, p.UPDATE_TYPE) == SNAPSHOT_IMAGE or self.state == r.STATE_SYNCING
        self.about(p.vendor_time(push), 0, is_stored * r.FLAG_SNAPSHOT, 0)
        sides: uint8_t = _sides_of(push)
        if sides & r.SIDE_BID and not self._apply_side(push, r.SIDE_BID, self.bids):
            return False
        return not sides & r.SIDE_ASK or self._apply_side(push, r.SIDE_ASK, self.asks)

    def _apply_side(self, push: Push, side: uint8_t, prices: TextTable) -> bint:
        price_field, sizes = on_side(p.BID_PRICE, side), size_field(push, on_side(p.BID_SIZE, side))
        if count_of(push, sizes) != count_of(push, price_field):
            self.book.fail_malformed("levels came with too few or too many sizes")
            return False
        if number_of(push, p.UPDATE_TYPE) == SNAPSHOT_IMAGE and not self._remove_others(push, side, prices):
            return False
        event = declare(Event)
        for index in range(count_of(push, price_field)):
            wire_price: double = p.double_at(push, price_field, index)
            price: int64_t = self.price(wire_price)
            size: int64_t = number_at(push, sizes, index)
            if price == NO_PRICE and size:
                self.unfit.add((side, repr(wire_price)))
            elif price == NO_PRICE:
                self.unfit.discard((side, repr(wire_price)))
            self.draft(address(event), r.KIND_LEVEL, side, price, size)
            event.other_size = number_at(push, size_field(push, on_side(p.IMPL_BID_SIZE, side)), index)
            if not self.apply(address(event), number_at(push, on_side(p.BID_ORDERS, side), index)):
                return False
            level = prices.find_or_insert(text_of(address(price), sizeof(price)))
            level.price = price
            if size == 0:
                prices.remove(level)
        return True

    def _remove_others(self, image: Push, side: uint8_t, prices: TextTable) -> bint:
        """The levels that an image does not have. Those that it has are marked with its number."""
        if self.unfit:
            self.unfit = {unfit for unfit in self.unfit if unfit[0] != side}
        self.images += 1
        for index in range(count_of(image, on_side(p.BID_PRICE, side))):
            price: int64_t = fixed_price(p.double_at(image, on_side(p.BID_PRICE, side), index))
            level = prices.find(text_of(address(price), sizeof(price)))
            if level != NULL:
                level.number = self.images
        event = declare(Event)
        row: int64_t
        for row in range(prices.count - 1, -1, -1):
            level = prices.rows[row]
            if level.number != self.images:
                if not self.apply(self.draft(address(event), r.KIND_LEVEL, side, level.price, 0), 0):
                    return False
                prices.remove(level)
        return True

    def _show_unfit(self) -> bint:
        """An ask that is too high lies behind all the others. Any other such price may be anywhere."""
        if len(self.unfit) > MAX_UNFIT_LEVELS:
            self.book.fail(r.REASON_PRICE_OUT_OF_RANGE, f"over {MAX_UNFIT_LEVELS} prices do not fit")
            return False
        is_far = [side == r.SIDE_ASK and float(price) > 0 for side, price in self.unfit]
        self.publisher.states.set_unfit_levels(self.instrument, not all(is_far), any(is_far))
        return True


def _sides_of(push: Push) -> uint8_t:
    """Those that it speaks of. A side's number is also its presence bit."""
    return (number_of(push, p.PRESENCE_BITS) or r.SIDE_BOTH) & r.SIDE_BOTH
