"""The books that come as prices and sizes: every level, or only the best."""

from itertools import chain, repeat
from typing import TYPE_CHECKING

from fh.enums import Flag, Kind, Side, State, Statistic
from fh.records import NO_PRICE
from fh.rithmic.book import TOO_BIG, Book
from fh.rithmic.schema import Message, pb, size_of, sizes_of, vendor_time

if TYPE_CHECKING:
    from fh.rithmic.ticker import Ticker

SIDES = ((Side.BID, "bid"), (Side.ASK, "ask"))  # a side's number is also its presence bit
MAX_BATCH_FRAMES = 10_000


class TopBook(Book):
    PUSH = pb.BestBidOffer
    BITS = pb.RequestMarketDataUpdate.BBO

    _sides_known = 0

    def reset(self) -> None:
        self._sides_known = 0

    def on_update(self, message: Message) -> None:
        if self.state == State.STALE:
            return
        writer, cleared = self.writer, message.clear_bits
        named = message.presence_bits | cleared
        writer.about(self.instrument, vendor_time(message), 0, Flag.SNAPSHOT if message.is_snapshot else 0)
        for side, prefix in SIDES:
            if cleared & side:
                writer.write(Kind.BEST, side)
            elif named & side and not self._set(message, side, prefix):
                return
        if named & message.LEAN_PRICE:
            price = NO_PRICE if cleared & message.LEAN_PRICE else writer.price(message.lean_price)
            writer.write(Kind.STATISTIC, price=price, code=Statistic.LEAN_PRICE)
        self._sides_known |= Side.BOTH if message.is_snapshot else named & Side.BOTH
        if self.state == State.SYNCING and self._sides_known == Side.BOTH:
            self.go_live()

    def _set(self, message: Message, side: Side, prefix: str) -> bool:
        size = size_of(message, f"{prefix}_size")
        if size and not message.HasField(f"{prefix}_price"):
            self.fail("a quote has a size and no price", "malformed")
        elif not self.writer.write(
            Kind.BEST,
            side,
            self.writer.price(getattr(message, f"{prefix}_price")),
            size,
            orders=getattr(message, f"{prefix}_orders"),
            other_size=size_of(message, f"{prefix}_implicit_size"),
        ):
            self.fail(TOO_BIG)
        return self.state != State.STALE


class LevelBook(Book):
    """A batch is held back until its end, so that no reader sees a part of one."""

    PUSH = pb.OrderBook
    BITS = pb.RequestMarketDataUpdate.ORDER_BOOK

    def __init__(self, ticker: "Ticker", name: str) -> None:
        super().__init__(ticker, name)
        self._begun_at = 0.0
        self.reset()

    def reset(self) -> None:
        self._batch: list[Message] = []
        self._prices: dict[Side, set[int]] = {Side.BID: set(), Side.ASK: set()}  # what an image may have to remove

    def on_update(self, message: Message) -> None:
        update = message.update_type if message.HasField("update_type") else None
        self._streaming = update not in (message.NO_BOOK, message.CLEAR_ORDER_BOOK)
        if self.state == State.STALE:
            return
        if update == message.NO_BOOK:
            self.refuse("the server has no depth for it")
        elif update == message.CLEAR_ORDER_BOOK:
            self.reset()
            self.writer.about(self.instrument, vendor_time(message))
            self.writer.write(Kind.CLEAR)
        elif update is None or bool(self._batch) != (update in (message.MIDDLE, message.END)):
            self.fail("a part of a batch of levels is missing", "malformed")
        elif update in (message.BEGIN, message.MIDDLE):
            if not self._batch:
                self._begun_at = self.ticker.now
            self._batch.append(message)
            if len(self._batch) > MAX_BATCH_FRAMES:
                self.fail("a batch of levels has no end", "malformed")
        else:
            batch, self._batch = [*self._batch, message], []
            if all(map(self._apply, batch)) and self.state == State.SYNCING:
                self.go_live()

    def on_chores(self, now: float) -> None:
        if self._batch and now - self._begun_at > self.ticker.timeout:
            self.fail("a batch of levels has no end", "malformed")
        super().on_chores(now)

    def _apply(self, message: Message) -> bool:
        writer = self.writer
        is_image = message.update_type == message.SNAPSHOT_IMAGE
        flags = Flag.SNAPSHOT if is_image or self.state == State.SYNCING else 0
        writer.about(self.instrument, vendor_time(message), 0, flags)
        for side, prefix in SIDES:
            if message.presence_bits and not message.presence_bits & side:
                continue
            prices = [writer.price(price) for price in getattr(message, f"{prefix}_price")[:]]
            sizes = sizes_of(message, f"{prefix}_size")
            if len(sizes) != len(prices):
                self.fail("levels came with too few or too many sizes", "malformed")
                return False
            held = self._prices[side]
            levels = zip(
                prices,
                sizes,
                chain(getattr(message, f"{prefix}_orders")[:], repeat(0)),
                chain(sizes_of(message, f"impl_{prefix}_size"), repeat(0)),
                strict=False,
            )
            gone = [(price, 0, 0, 0) for price in held.difference(prices)] if is_image else ()
            for price, size, orders, implied in chain(gone, levels):
                if not writer.write(Kind.LEVEL, side, price, size, orders=orders, other_size=implied):
                    self.fail(TOO_BIG)
                    return False
                (held.add if size else held.discard)(price)
        return True
