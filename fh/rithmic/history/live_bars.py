"""The history plant as part of a feed: bars, as they close, for each contract that the ticker plant carries."""

from functools import partial

from fh.enums import BarUnit, GapOrigin, Kind
from fh.records import NO_PRICE
from fh.rithmic.connection.framing import Malformed
from fh.rithmic.connection.plant import Plant
from fh.rithmic.connection.requests import Refusal
from fh.rithmic.connection.schema import Message, pb
from fh.rithmic.history.bars import BAR_TYPES, close_time, open_time, size_fields
from fh.rithmic.settings import BarSize, Symbol
from fh.rithmic.ticker.subscriber import Subscriber
from fh.session.protocol import SessionError
from fh.session.retry.backoff import CALM_SECONDS, REFUSAL_RETRIES, RetryQueue

Series = tuple[str, BarSize]


class LiveBars(Plant):
    def __init__(self, ticker: Subscriber) -> None:
        super().__init__(ticker.settings, pb.RequestLogin.HISTORY_PLANT)
        self.credentials_work = True  # by the time that it dials
        self._ticker = ticker
        self._sizes = self.settings.bar_sizes
        self._subscribed: dict[Series, str] = {}  # each one's last request
        self._interrupted: set[str] = set()
        self._changed: dict[str, None] = {}  # contracts that the ticker plant has added or dropped
        self._retries: RetryQueue[Series] = RetryQueue(REFUSAL_RETRIES, CALM_SECONDS)
        self._echoes = {_echo(size, size.period): size for size in self._sizes}
        self._echoes |= {_echo(size, 60 * size.period): size for size in self._sizes if size.unit == BarUnit.MINUTE}
        self.handlers |= dict.fromkeys((pb.TimeBar, pb.TickBar), self._on_bar)
        ticker.on_contract = self._on_contract

    def count(self, counter: str, more: int = 1) -> None:
        self._ticker.count(counter, more)

    def may_dial(self) -> bool:
        """Not before the ticker plant has proved the password: every refusal of a wrong one may count to a lockout."""
        return self._ticker.credentials_work

    def on_login(self) -> None:
        super().on_login()
        self._ticker.report("bars", None)
        self._changed = dict.fromkeys(self._ticker.books)
        self._interrupted &= self._changed.keys()

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self._ticker.publisher.begin(ts_recv)
        try:
            super().on_data(data, ts_recv, now)
        finally:
            self._ticker.publisher.flush()

    def on_chores(self) -> None:
        changed, self._changed = self._changed, {}
        for name in changed:
            for size in self._sizes:
                if name not in self._ticker.books:
                    self._unsubscribe((name, size))
                elif (name, size) not in self._subscribed:
                    self._subscribe((name, size))
        for series in self._retries.take_due(self.now):
            self._subscribe(series)

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        for series in self._subscribed:
            self._interrupted.add(series[0])
            self._retries.cancel(series, self.now)
        self._subscribed.clear()
        self._ticker.report("bars", f"no bars: {error}")

    def _on_contract(self, name: str) -> None:
        if self.established:
            self._changed[name] = None

    def _subscribe(self, series: Series) -> None:
        on_done = partial(self._on_subscribed, series)
        self._subscribed[series] = self.request(_subscription(series, pb.SUBSCRIBE), on_done)

    def _unsubscribe(self, series: Series) -> None:
        if series in self._subscribed:
            self.requests.forget(self._subscribed.pop(series))
            self._retries.cancel(series, self.now)
            self.served.discard(series)
            self.request(_subscription(series, pb.UNSUBSCRIBE))

    def _on_subscribed(self, series: Series, refusal: Refusal | None) -> None:
        name, size = series
        what = f"{size.period} {size.unit.name.lower()} bars"
        if name in self._ticker.books:
            self._ticker.report(name, refusal and f"{name}: {what} were refused: {refusal}", what)
        if refusal is None:
            self.note_served(series)
            if name in self._interrupted and name in self._ticker.books:
                self._interrupted.remove(name)
                self._show_gap(self._ticker.books[name])
            return
        if not refusal.code:  # it may have been granted all the same
            self.request(_subscription(series, pb.UNSUBSCRIBE))
        self._interrupted.add(name)
        self._retries.add(series, self.now)
        self.note_refusal(refusal)

    def _show_gap(self, instrument: int) -> None:
        self._ticker.publisher.about(instrument)
        self._ticker.publisher.write(Kind.GAP, code=GapOrigin.BARS)

    def _on_bar(self, bar: Message) -> None:
        timed = isinstance(bar, pb.TimeBar)
        size = self._echoes.get((timed, bar.type, bar.period if timed else bar.type_specifier))
        instrument = self._ticker.books.get(f"{bar.symbol}@{bar.exchange}")
        if size is None or instrument is None:
            self.count("unknown_books")
            return
        try:
            is_whole = self._write_bar(instrument, size, bar)
        except Malformed:
            self.count("malformed")
            is_whole = False
        if not is_whole:
            self._show_gap(instrument)

    def _write_bar(self, instrument: int, size: BarSize, bar: Message) -> bool:
        publisher = self._ticker.publisher
        first, last, low, high = (
            publisher.price(getattr(bar, field)) if bar.HasField(field) else NO_PRICE
            for field in ("open_price", "close_price", "low_price", "high_price")
        )
        publisher.about(instrument, ts_event=close_time(size, bar))
        write = partial(publisher.write, code=size.unit, order_id=size.period, other_id=max(0, open_time(size, bar)))
        if not (
            write(Kind.BAR, price=first, other_price=last, size=bar.volume, other_size=bar.num_trades)
            and write(Kind.BAR_RANGE, price=low, other_price=high, size=bar.bid_volume, other_size=bar.ask_volume)
        ):
            return False
        if size.timed and (bar.has_settlement_price or bar.must_clear_settlement_price):
            cleared = bar.must_clear_settlement_price
            write(Kind.BAR_SETTLEMENT, price=NO_PRICE if cleared else publisher.price(bar.settlement_price))
        return True


def _echo(size: BarSize, period: int) -> tuple[bool, int, str]:
    """How a pushed bar may name its size."""
    return size.timed, BAR_TYPES[size.unit], str(period)


def _subscription(series: Series, request: int) -> Message:
    name, size = series
    kind = pb.RequestTimeBarUpdate if size.timed else pb.RequestTickBarUpdate
    return kind(**Symbol.parse(name).fields, **size_fields(size), request=request)
