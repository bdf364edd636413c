"""A contract's trades, and the figures that go in its status row."""

import re
from collections.abc import Callable

from fh.enums import Flag, Kind, PriceBand, Sets, Side, Statistic, TradingStatus
from fh.records import NO_PRICE
from fh.rithmic.connection.schema import Message, exchange_time, pb, size_of, vendor_time
from fh.rithmic.ticker.subscriber import Subscriber
from fh.units import printable

_UPDATES = pb.RequestMarketDataUpdate
STATISTIC_BITS = sum(_UPDATES.UpdateBits.values()) - _UPDATES.BBO - _UPDATES.ORDER_BOOK
FIRST_ALIAS = 1 << 63  # order ids that are not plain numbers are given numbers from here up

# For each message, the presence bit, field and meaning of the prices that it carries.
PRICES = {
    pb.LastTrade: (
        (pb.LastTrade.NET_CHANGE, "net_change", Statistic.NET_CHANGE),
        (pb.LastTrade.PRECENT_CHANGE, "percent_change", Statistic.PERCENT_CHANGE),
        (pb.LastTrade.VWAP, "vwap", Statistic.VWAP),
    ),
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


def plain_number(order_id: str) -> int:
    """0 unless the id is the one way to write a number, so that "7" and "007" stay different orders."""
    if isinstance(order_id, str) and len(order_id) < 20 and order_id.isascii() and order_id.isdigit():
        number = int(order_id)
        return number if order_id[0] != "0" and number < FIRST_ALIAS else 0
    return 0


def _date(text: str) -> int:
    digits = printable(text).replace("-", "")
    return plain_number(digits) if len(digits) == len("YYYYMMDD") else 0


class Statistics:
    """Lasts as long as one subscription, and starts the status row afresh: the server restates what it has."""

    def __init__(self, ticker: Subscriber, name: str, number_of: Callable[[str], int]) -> None:
        self._number_of = number_of
        self._ticker = ticker
        self._publisher = ticker.publisher
        self._name = name
        self._instrument = ticker.books[name]
        self._low_limit = self._high_limit = NO_PRICE
        self._trade_sets = Sets.LAST | Sets.VOLUME
        self._trade_date = 0
        self._day_ends: dict[Statistic, tuple[int, int, bool]] = {}  # the close and settlement: price, date, final
        self._restate(Statistic.RESET)
        if name in ticker.subscribed_before:  # what traded in between is not sent again
            self._restate(Statistic.PARTIAL)
        ticker.subscribed_before.add(name)

    def on_trade(self, message: Message) -> None:
        publisher, cleared = self._publisher, message.clear_bits
        named = message.presence_bits | cleared
        self._about(message, exchange_time(message))
        has_volume = named & message.VOLUME and (cleared & message.VOLUME or message.HasField("volume"))
        if has_volume:
            self._trade_sets = Sets.LAST  # the server keeps the total, so adding trades would count them twice
        if named & message.LAST_TRADE:
            price = self._price(message, message.LAST_TRADE, "trade_price")
            size = 0 if cleared & message.LAST_TRADE else size_of(message, "trade_size")
            if message.is_snapshot or cleared & message.LAST_TRADE:
                publisher.write(Kind.STATISTIC, price=price, size=size, code=Statistic.LAST)
            else:
                side = message.aggressor if message.HasField("aggressor") else Side.NONE
                ids = self._number_of(message.exchange_order_id), self._number_of(message.aggressor_exchange_order_id)
                self._ticker.last_update = message
                if not publisher.write(Kind.TRADE, side, price, size, *ids, sets=self._trade_sets) or price == NO_PRICE:
                    self._restate(Statistic.PARTIAL)
        if has_volume:
            volume = 0 if cleared & message.VOLUME else message.volume
            if not publisher.write(Kind.STATISTIC, size=volume, code=Statistic.VOLUME):
                self._restate(Statistic.PARTIAL)
        self._write_prices(message)

    def on_prices(self, message: Message) -> None:
        self._about(message, exchange_time(message) if isinstance(message, pb.TradeStatistics) else 0)
        self._write_prices(message)

    def on_limits(self, message: Message) -> None:
        named = message.presence_bits | message.clear_bits
        if named & message.LOW_PRICE_LIMIT:
            self._low_limit = self._price(message, message.LOW_PRICE_LIMIT, "low_price_limit")
        if named & message.HIGH_PRICE_LIMIT:
            self._high_limit = self._price(message, message.HIGH_PRICE_LIMIT, "high_price_limit")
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
        self._restate(Statistic.NEW_DAY)
        for code, (price, date, final) in self._day_ends.items():
            self._publisher.write(
                Kind.STATISTIC, price=price, size=date, other_size=final, code=code, flags=Flag.SNAPSHOT
            )
            if code == Statistic.CLOSE:
                self._publisher.write(Kind.STATISTIC, price=price, size=date, code=Statistic.PREVIOUS_CLOSE)

    def _restate(self, statistic: Statistic) -> None:
        self._ticker.publisher.restate(self._instrument, statistic)

    def _about(self, message: Message, ts_event: int = 0) -> None:
        self._publisher.about(
            self._instrument, vendor_time(message), ts_event, Flag.SNAPSHOT if message.is_snapshot else 0
        )

    def _price(self, message: Message, bit: int, field: str) -> int:
        absent = message.clear_bits & bit or not message.HasField(field)
        return NO_PRICE if absent else self._publisher.price(getattr(message, field))

    def _write_prices(self, message: Message) -> None:
        named = message.presence_bits | message.clear_bits
        for bit, field, code in PRICES[type(message)]:
            if named & bit:
                date = _date(getattr(message, DATES[code])) if code in DATES else 0
                final = code == Statistic.SETTLEMENT and printable(message.settlement_price_type).lower() == "final"
                price = self._price(message, bit, field)
                self._publisher.write(Kind.STATISTIC, price=price, size=date, other_size=final, code=code)
                if code in DATES:
                    self._day_ends[code] = price, date, final
                if code == Statistic.CLOSE and 0 < date < self._trade_date:
                    self._publisher.write(Kind.STATISTIC, price=price, size=date, code=Statistic.PREVIOUS_CLOSE)


HANDLERS: dict[type, Callable[[Statistics, Message], None]] = {
    **dict.fromkeys(PRICES, Statistics.on_prices),
    pb.LastTrade: Statistics.on_trade,
    pb.OrderPriceLimits: Statistics.on_limits,
    pb.OpenInterest: Statistics.on_open_interest,
    pb.SymbolMarginRate: Statistics.on_margin_rate,
    pb.MarketMode: Statistics.on_market_mode,
}
