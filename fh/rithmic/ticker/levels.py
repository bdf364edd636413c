"""The books that come as prices and sizes: every level, or only the best."""

from itertools import chain, repeat

from fh.enums import Flag, Kind, Side, State, Statistic
from fh.records import NO_PRICE
from fh.rithmic.connection.schema import Message, pb, size_of, sizes_of, vendor_time
from fh.rithmic.ticker.book import Book
from fh.rithmic.ticker.subscriber import Subscriber

SIDES = ((Side.BID, "bid"), (Side.ASK, "ask"))  # a side's number is also its presence bit
MAX_BATCH_FRAMES = 10_000
OTHER_SIDE_SECONDS = 1.0  # stored state may come a side at a time, or leave out a side that is empty


class _SidedBook(Book):
    """It is complete once the server has stated both sides."""

    _sides_known = 0

    def reset(self) -> None:
        self._sides_known = 0
        self.ticker.lulls.cancel(self._on_one_side_only)

    def _learn(self, sides: int, *, is_stored: bool) -> None:
        self._sides_known |= sides
        if self._sides_known == Side.BOTH:
            self.go_live()
        elif is_stored:
            self.ticker.after_lull(self._on_one_side_only, OTHER_SIDE_SECONDS)

    def _on_one_side_only(self) -> None:
        """A change to the other side shows that it is not empty, and says nothing of the rest of it."""
        unknown = (side for side, _ in SIDES if not side & self._sides_known)
        if self.state == State.SYNCING and all(
            self.publisher.books.best_price(self.instrument, s) == NO_PRICE for s in unknown
        ):
            self.go_live()


class TopBook(_SidedBook):
    PUSH = pb.BestBidOffer
    BITS = pb.RequestMarketDataUpdate.BBO

    def on_update(self, message: Message) -> None:
        if self.state == State.STALE:
            return
        publisher, cleared = self.publisher, message.clear_bits
        named = message.presence_bits | cleared
        publisher.about(self.instrument, vendor_time(message), 0, Flag.SNAPSHOT if message.is_snapshot else 0)
        for side, prefix in SIDES:
            if cleared & side:
                publisher.write(Kind.BEST, side)
            elif named & side and not self._set(message, side, prefix):
                return
        if named & message.LEAN_PRICE:
            price = NO_PRICE if cleared & message.LEAN_PRICE else publisher.price(message.lean_price)
            publisher.write(Kind.STATISTIC, price=price, code=Statistic.LEAN_PRICE)
        if not message.is_snapshot:
            self.ticker.last_update = message
        if self.state == State.SYNCING:
            self._learn(named & Side.BOTH, is_stored=message.is_snapshot)
        self.publisher.flush()

    def _set(self, message: Message, side: Side, prefix: str) -> bool:
        size = size_of(message, f"{prefix}_size")
        if size and not message.HasField(f"{prefix}_price"):
            self.fail_malformed("a quote has a size and no price")
        elif not self.publisher.write(
            Kind.BEST,
            side,
            self.publisher.price(getattr(message, f"{prefix}_price")),
            size,
            orders=getattr(message, f"{prefix}_orders"),
            other_size=size_of(message, f"{prefix}_implicit_size"),
        ):
            self.fail_to_fit()
        return self.state != State.STALE


class LevelBook(_SidedBook):
    """A batch is held back until its end, so that no reader sees a part of one."""

    PUSH = pb.OrderBook
    BITS = pb.RequestMarketDataUpdate.ORDER_BOOK

    def __init__(self, ticker: Subscriber, name: str) -> None:
        super().__init__(ticker, name)
        self._begun_at = 0.0
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.deadlines.cancel(self._check_batch)
        self._batch: list[Message] = []
        self._prices: dict[Side, set[int]] = {Side.BID: set(), Side.ASK: set()}  # what an image may have to remove
        self._unfit: set[tuple[Side, str]] = set()  # prices as text, so that one NaN equals another
        self._may_resume = False

    def on_update(self, message: Message) -> None:
        update = message.update_type if message.HasField("update_type") else None
        if self.state == State.STALE:
            if not self._may_resume or update == message.NO_BOOK:
                return
            self.resume()
        if update == message.NO_BOOK:
            self.refuse("the server has no depth for it", is_error=False)
            self._may_resume = True  # the subscription stands
        elif update == message.CLEAR_ORDER_BOOK:
            self.reset()
            self._sides_known = Side.BOTH
            self.publisher.about(self.instrument, vendor_time(message))
            self.publisher.write(Kind.CLEAR)
        elif update is None or bool(self._batch) != (update in (message.MIDDLE, message.END)):
            if self._sides_known or self._batch or self._first_is_whole:  # or else we subscribed in mid-batch
                self.fail_malformed("a part of a batch of levels is missing")
        elif update in (message.BEGIN, message.MIDDLE):
            self._hold(message)
        else:
            batch, self._batch = [*self._batch, message], []
            had_unfit = bool(self._unfit)
            if all(map(self._apply, batch)):
                if had_unfit or self._unfit:
                    self._show_unfit()
                self._on_applied(message)
        self.publisher.flush()

    @property
    def _first_is_whole(self) -> bool:
        """Never while an earlier subscription may still be sending its changes."""
        return self.ticker.settings.first_levels_are_whole and self.name not in self.ticker.not_cancelled

    def _on_applied(self, message: Message) -> None:
        is_image = message.update_type == message.SNAPSHOT_IMAGE
        if self.state == State.LIVE:
            if not is_image:
                self.ticker.last_update = message
        elif is_image:
            self._learn(message.presence_bits & Side.BOTH or Side.BOTH, is_stored=True)
        else:
            self._learn(Side.BOTH if self._first_is_whole else 0, is_stored=False)

    def _hold(self, message: Message) -> None:
        if not self._batch:
            self._begun_at = self.ticker.now
            if self._check_batch not in self.deadlines:
                self._check_batch_later()
        self._batch.append(message)
        if len(self._batch) > MAX_BATCH_FRAMES:
            self.fail_malformed("a batch of levels has no end")

    def _check_batch_later(self) -> None:
        self.deadlines.set(self._check_batch, self._begun_at + self.ticker.timeout)

    def _check_batch(self) -> None:
        if self._batch and self.ticker.now >= self._begun_at + self.ticker.timeout:
            self.fail_malformed("a batch of levels has no end")
        elif self._batch:
            self._check_batch_later()

    def _apply(self, message: Message) -> bool:
        publisher = self.publisher
        is_image = message.update_type == message.SNAPSHOT_IMAGE
        flags = Flag.SNAPSHOT if is_image or self.state == State.SYNCING else 0
        publisher.about(self.instrument, vendor_time(message), 0, flags)
        for side, prefix in SIDES:
            if message.presence_bits and not message.presence_bits & side:
                continue
            wire_prices = getattr(message, f"{prefix}_price")[:]
            prices = [publisher.price(price) for price in wire_prices]
            sizes = sizes_of(message, f"{prefix}_size")
            if len(sizes) != len(prices):
                self.fail_malformed("levels came with too few or too many sizes")
                return False
            if is_image:
                self._unfit = {level for level in self._unfit if level[0] != side}
            if NO_PRICE in prices:
                for wire_price, price, size in zip(wire_prices, prices, sizes, strict=True):
                    if price == NO_PRICE:
                        (self._unfit.add if size else self._unfit.discard)((side, repr(wire_price)))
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
                if not publisher.write(Kind.LEVEL, side, price, size, orders=orders, other_size=implied):
                    self.fail_to_fit()
                    return False
                (held.add if size else held.discard)(price)
        return True

    def _show_unfit(self) -> None:
        """An ask that is too high lies behind all the others. Any other such price may be anywhere."""
        is_far = [side == Side.ASK and float(price) > 0 for side, price in self._unfit]
        self.publisher.states.set_unfit_levels(self.instrument, not all(is_far), any(is_far))
