"""The figures that go in a contract's status row, other than those that come with trades."""

import re
from collections.abc import Callable

from fh.enums import Flag, Kind, PriceBand, Statistic, TradingStatus
from fh.records import NO_PRICE
from fh.rithmic.connection.schema import Message, exchange_time, pb, vendor_time
from fh.rithmic.ticker.pushes.presence import named_and_given
from fh.rithmic.ticker.subscriber import Subscriber
from fh.units import printable

_UPDATES = pb.RequestMarketDataUpdate
STATISTIC_BITS = sum(_UPDATES.UpdateBits.values()) - _UPDATES.BBO - _UPDATES.ORDER_BOOK

# For each message, the presence bit, field and meaning of the prices that it carries.
PRICES = {
    pb.TradeStatistics: (
        (pb.TradeStatistics.OPEN, "open_price", Statistic.OPEN),
        (pb.TradeStatistics.HIGH, "high_price", Statistic.HIGH),
        (pb.TradeStatistics.LOW, "low_price", Statistic.LOW),
    ),
    pb.QuoteStatistics: (
        (pb.QuoteStatistics.HIGHEST_BID, "highest_bid_price", Statistic.HIGHEST_BID),
        (pb.QuoteStatistics.LOWEST_ASK, "lowest_ask_price", Statistic.LOWEST_ASK),
    ),
    pb.IndicatorPrices: (
        (pb.IndicatorPrices.OPENING_INDICATOR, "opening_indicator", Statistic.OPENING_INDICATOR),
        (pb.IndicatorPrices.CLOSING_INDICATOR, "closing_indicator", Statistic.CLOSING_INDICATOR),
    ),
    pb.EndOfDayPrices: (
        (pb.EndOfDayPrices.CLOSE, "close_price", Statistic.CLOSE),
        (pb.EndOfDayPrices.SETTLEMENT, "settlement_price", Statistic.SETTLEMENT),
        (pb.EndOfDayPrices.PROJECTED_SETTLEMENT, "projected_settlement_price", Statistic.PROJECTED_SETTLEMENT),
        (pb.EndOfDayPrices.ADJUSTED_CLOSE, "adjusted_close_price", Statistic.ADJUSTED_CLOSE),
    ),
}
DATES = {Statistic.CLOSE: "close_date", Statistic.SETTLEMENT: "settlement_date"}
MARKET_MODES = {
    "open": TradingStatus.TRADING,
    "preopen": TradingStatus.PRE_OPEN,
    "halt": TradingStatus.HALTED,
    "halted": TradingStatus.HALTED,
    "pause": TradingStatus.PAUSED,
    "paused": TradingStatus.PAUSED,
    "close": TradingStatus.CLOSED,
    "closed": TradingStatus.CLOSED,
}


def _date(text: str) -> int:
    digits = printable(text).replace("-", "")
    return int(digits) if re.fullmatch("[1-9][0-9]{7}", digits) else 0


class Statistics:
    """Lasts as long as one subscription, and starts the status row afresh: the server restates what it has."""

    def __init__(self, ticker: Subscriber, name: str) -> None:
        self._ticker = ticker
        self._publisher = ticker.publisher
        self._name = name
        self._instrument = ticker.books[name]
        self._low_limit = self._high_limit = NO_PRICE
        self._trade_date = 0
        self._day_ends: dict[Statistic, tuple[int, int, bool]] = {}  # the close and settlement: price, date, final
        self._publisher.restate(self._instrument, Statistic.RESET)
        ticker.note_subscribed(name, self._instrument)

    def on_prices(self, message: Message) -> None:
        self._about(message, exchange_time(message) if isinstance(message, pb.TradeStatistics) else 0)
        self._write_prices(message)

    def on_limits(self, message: Message) -> None:
        named, given = named_and_given(message)
        if named & message.LOW_PRICE_LIMIT:
            self._low_limit = self._price(message, given & message.LOW_PRICE_LIMIT, "low_price_limit")
        if named & message.HIGH_PRICE_LIMIT:
            self._high_limit = self._price(message, given & message.HIGH_PRICE_LIMIT, "high_price_limit")
        self._about(message)
        band = PriceBand.UNDEFINED if self._low_limit == self._high_limit == NO_PRICE else PriceBand.PUBLISHED
        self._publisher.write(Kind.PRICE_BAND, price=self._low_limit, other_price=self._high_limit, code=band)

    def on_open_interest(self, message: Message) -> None:
        if message.should_clear or message.HasField("open_interest"):
            self._about(message)
            size = 0 if message.should_clear else message.open_interest
            self._publisher.write(Kind.STATISTIC, size=size, code=Statistic.OPEN_INTEREST)

    def on_margin_rate(self, message: Message) -> None:
        self._publisher.about(self._instrument, flags=Flag.SNAPSHOT if message.is_snapshot else 0)
        rate = self._publisher.price(message.margin_rate) if message.HasField("margin_rate") else NO_PRICE
        self._publisher.write(Kind.STATISTIC, price=rate, code=Statistic.MARGIN_RATE)

    def on_market_mode(self, message: Message) -> None:
        """Text that no event can carry goes to `fh status`."""
        self._publisher.about(self._instrument, vendor_time(message))
        if message.market_mode:
            mode, reason = printable(message.market_mode), printable(message.halt_reason)
            status = MARKET_MODES.get(re.sub("[^a-z]", "", mode.lower()), TradingStatus.UNKNOWN)
            self._publisher.write(Kind.TRADING_STATUS, code=status)
            markets = self._ticker.open_markets
            (markets.add if status == TradingStatus.TRADING else markets.discard)(self._name)
            noteworthy = status in (TradingStatus.UNKNOWN, TradingStatus.HALTED, TradingStatus.PAUSED)
            problem = f"{self._name}: the market is {mode}" + (f" ({reason})" if reason else "")
            self._ticker.report(self._name, problem if noteworthy else None, "mode")
        if date := _date(message.trade_date):
            self._publisher.write(Kind.STATISTIC, size=date, code=Statistic.TRADE_DATE)
            if 0 < self._trade_date < date:
                self._start_day()
            self._trade_date = date

    def on_reference(self, reply: Message) -> None:
        if expiration := _date(reply.expiration_date):
            self._ticker.expirations[self._name] = expiration
        if reply.HasField("min_qprice_change"):
            self._publisher.about(self._instrument, flags=Flag.SNAPSHOT)
            tick = self._publisher.price(reply.min_qprice_change)
            self._publisher.write(Kind.STATISTIC, price=tick, code=Statistic.TICK_SIZE)

    def _start_day(self) -> None:
        """This ends the `partial` mark. The last close and settlement stand until the server replaces them."""
        self._publisher.restate(self._instrument, Statistic.NEW_DAY)
        for code, (price, date, final) in self._day_ends.items():
            self._publisher.write(
                Kind.STATISTIC, price=price, size=date, other_size=final, code=code, flags=Flag.SNAPSHOT
            )
            if code == Statistic.CLOSE:
                self._publisher.write(Kind.STATISTIC, price=price, size=date, code=Statistic.PREVIOUS_CLOSE)

    def _about(self, message: Message, ts_event: int = 0) -> None:
        self._publisher.about(
            self._instrument, vendor_time(message), ts_event, Flag.SNAPSHOT if message.is_snapshot else 0
        )

    def _price(self, message: Message, is_given: int, field: str) -> int:
        return self._publisher.price(getattr(message, field)) if is_given and message.HasField(field) else NO_PRICE

    def _write_prices(self, message: Message) -> None:
        named, given = named_and_given(message)
        for bit, field, code in PRICES[type(message)]:
            if named & bit:
                date = _date(getattr(message, DATES[code])) if code in DATES else 0
                final = code == Statistic.SETTLEMENT and printable(message.settlement_price_type).lower() == "final"
                price = self._price(message, given & bit, field)
                self._publisher.write(Kind.STATISTIC, price=price, size=date, other_size=final, code=code)
                if code in DATES:
                    self._day_ends[code] = price, date, final
                if code == Statistic.CLOSE and 0 < date < self._trade_date:
                    self._publisher.write(Kind.STATISTIC, price=price, size=date, code=Statistic.PREVIOUS_CLOSE)


HANDLERS: dict[type, Callable[[Statistics, Message], None]] = {
    **dict.fromkeys(PRICES, Statistics.on_prices),
    pb.OrderPriceLimits: Statistics.on_limits,
    pb.OpenInterest: Statistics.on_open_interest,
    pb.SymbolMarginRate: Statistics.on_margin_rate,
    pb.MarketMode: Statistics.on_market_mode,
}
