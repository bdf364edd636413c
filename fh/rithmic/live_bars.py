"""The history plant as part of a feed: bars, as they close, for each contract that the ticker plant carries."""

import math
from functools import partial

from fh.enums import BarUnit, GapOrigin, Kind
from fh.records import NO_PRICE
from fh.retry.backoff import Backoff
from fh.rithmic.bars import BAR_TYPES, close_time, open_time, size_fields
from fh.rithmic.plant import Plant, Refusal
from fh.rithmic.schema import Message, pb
from fh.rithmic.settings import BarSize, Symbol
from fh.rithmic.ticker import Ticker
from fh.session.protocol import SessionError

Series = tuple[str, BarSize]


class LiveBars(Plant):
    def __init__(self, ticker: Ticker) -> None:
        super().__init__(ticker.settings, pb.RequestLogin.HISTORY_PLANT)
        self._ticker = ticker
        self._sizes = self.settings.bar_sizes
        self._subscribed: set[Series] = set()
        self._interrupted: set[str] = set()
        self._backoff = Backoff(0.5, 60)
        self._review_at = 0.0
        self._echoes = {_echo(size, size.period): size for size in self._sizes}
        self._echoes |= {_echo(size, 60 * size.period): size for size in self._sizes if size.unit == BarUnit.MINUTE}
        self.handlers |= dict.fromkeys((pb.TimeBar, pb.TickBar), self._on_bar)
        ticker.on_contracts = self._review_soon

    def count(self, counter: str, more: int = 1) -> None:
        self._ticker.count(counter, more)

    def on_login(self) -> None:
        super().on_login()
        self._ticker.report("bars", None)
        for name in self._interrupted & self._ticker.books.keys():
            self._ticker.writer.about(self._ticker.books[name])
            self._ticker.writer.write(Kind.GAP, code=GapOrigin.BARS)
        self._interrupted.clear()
        self._review_soon()

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self._ticker.publisher.begin(ts_recv)
        try:
            super().on_data(data, ts_recv, now)
        finally:
            self._ticker.publisher.flush()

    def on_chores(self) -> None:
        if self.now < self._review_at:
            return
        self._review_at = math.inf
        wanted = {(name, size) for name in self._ticker.books for size in self._sizes}
        for series in self._subscribed - wanted:
            self.request(_subscription(series, pb.UNSUBSCRIBE))
        for series in wanted - self._subscribed:
            self.request(_subscription(series, pb.SUBSCRIBE), partial(self._on_subscribed, series))
        self._subscribed = wanted

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self._interrupted.update(name for name, _ in self._subscribed)
        self._subscribed.clear()
        self._ticker.report("bars", f"no bars: {error}")

    def _review_soon(self) -> None:
        self._review_at = 0.0

    def _on_subscribed(self, series: Series, refusal: Refusal | None) -> None:
        name, size = series
        what = f"{size.period} {size.unit.name.lower()} bars"
        if name in self._ticker.books:
            self._ticker.report(name, refusal and f"{name}: {what} were refused: {refusal}", what)
        if refusal is not None:
            self._subscribed.discard(series)
            if self._review_at == math.inf:
                self._review_at = self.now + self._backoff.delay()

    def _on_bar(self, bar: Message) -> None:
        timed = isinstance(bar, pb.TimeBar)
        size = self._echoes.get((timed, bar.type, bar.period if timed else bar.type_specifier))
        instrument = self._ticker.books.get(f"{bar.symbol}@{bar.exchange}")
        if size is None or instrument is None:
            self.count("unknown_books")
            return
        writer = self._ticker.writer
        first, last, low, high = (
            writer.price(getattr(bar, field)) if bar.HasField(field) else NO_PRICE
            for field in ("open_price", "close_price", "low_price", "high_price")
        )
        writer.about(instrument, ts_event=close_time(size, bar))
        write = partial(writer.write, code=size.unit, order_id=size.period, other_id=max(0, open_time(size, bar)))
        write(Kind.BAR, price=first, other_price=last, size=bar.volume, other_size=bar.num_trades)
        write(Kind.BAR_RANGE, price=low, other_price=high, size=bar.bid_volume, other_size=bar.ask_volume)
        if timed and (bar.has_settlement_price or bar.must_clear_settlement_price):
            cleared = bar.must_clear_settlement_price
            write(Kind.BAR_SETTLEMENT, price=NO_PRICE if cleared else writer.price(bar.settlement_price))


def _echo(size: BarSize, period: int) -> tuple[bool, int, str]:
    """How a pushed bar may name its size."""
    return size.timed, BAR_TYPES[size.unit], str(period)


def _subscription(series: Series, request: int) -> Message:
    name, size = series
    kind = pb.RequestTimeBarUpdate if size.timed else pb.RequestTickBarUpdate
    return kind(**Symbol.parse(name).fields, **size_fields(size), request=request)
