"""One symbol of a simulated feed: its next message, its snapshot, and what its book should be."""

import random
from decimal import Decimal
from typing import Any

from fh.citrius.wire import messages as m
from fh.enums import Kind, Participant, QuoteCondition, Side, TradingStatus, VolumeUpdate
from fh.sim.citrius.manners import POLITE, Manners
from fh.sim.market import CENT, Action, Expected, Level, Order, OrderFlow

WIRE_SIDES = {Side.BID: m.WireSide.BUY, Side.ASK: m.WireSide.SELL}
ORDER_MESSAGES = {kind: layout for layout, kind in m.ORDER_KINDS.items()}
QUOTERS = (Participant.NYSE, Participant.NASDAQ, Participant.CBOE_BZX)
NBBO_NONE, NBBO_UNCHANGED, NBBO_IS, NBBO_APPENDAGE = 1, 2, 4, 8

Fields = dict[str, Any]


def wire_price(price: int) -> Decimal:
    return Decimal(price // 100_000).scaleb(-4)


def order_message(action: Action, book_id: int, ts: int) -> bytes:
    layout = ORDER_MESSAGES[action.kind]
    fields = {
        "book_id": book_id,
        "order_id": action.order_id,
        "new_order_id": action.new_id,
        "side": WIRE_SIDES[action.side],
        "size": action.size,
        "price": wire_price(action.price),
        "exchange_ts": ts - 30_000,
        "citrius_ts": ts - 5_000,
    }
    return layout.pack(**{name: fields[name] for name in layout.fields.names if name in fields})


class Listing:
    """As it stands, a symbol of a feed with no books: trades or imbalances."""

    def __init__(self, symbol: str, book_id: int, feed_format: str, rng: random.Random, manners: Manners) -> None:
        self.symbol = symbol
        self.book_id = book_id
        self.seq = 0  # of the last message about it
        self.volume = 0
        self._manners = manners
        self.trading_status = TradingStatus.UNDEFINED
        self._format = feed_format
        self._rng = rng
        self._price = rng.randrange(500, 40_000) * CENT

    def step(self, ts: int) -> bytes:
        halted = self.trading_status == TradingStatus.HALTED
        if halted or self._rng.random() < 0.003:
            self.trading_status = TradingStatus.TRADING if halted else TradingStatus.HALTED
            return m.TRADING_STATUS.pack(book_id=self.book_id, status=self.trading_status, exchange_ts=ts)
        return self._trade_or_quote(ts)

    def clear(self) -> None:
        pass

    def entries(self) -> list[Fields]:
        """The fields of each book response in a snapshot."""
        return []

    def expected(self) -> dict[str, Expected]:
        return {self.symbol: Expected([], [], self.volume)}

    def _trade_or_quote(self, ts: int) -> bytes:
        if self._format == "imbalance":
            size, price = self._rng.randrange(10_000), wire_price(self._price)
            return m.IMBALANCE.pack(
                book_id=self.book_id, side=m.WireSide.BUY, imbalance=size, reference_price=price, exchange_ts=ts
            )
        return self._trade(self._price, 100 * self._rng.randint(1, 9), ts)

    def _trade(self, price: int, size: int, ts: int) -> bytes:
        self.volume += size
        return m.TRADE.pack(
            book_id=self.book_id,
            size=size,
            price=wire_price(price),
            exchange_ts=ts,
            volume_update=VolumeUpdate.YES,
            high_low=0x88,
        )


class DepthListing(Listing):
    def __init__(self, symbol: str, book_id: int, feed_format: str, rng: random.Random, manners: Manners) -> None:
        super().__init__(symbol, book_id, feed_format, rng, manners)
        self.flow = OrderFlow(rng, resting=(resting := rng.choice(manners.resting_orders)))
        for order_id in range(resting * manners.opens_full):  # far from the touch, with ids that the flow never uses
            self.flow.book.orders[2**40 + order_id] = Order(Side.BID, (1 + order_id % 50) * CENT, 100)

    def clear(self) -> None:
        self.flow.book.orders.clear()

    def entries(self) -> list[Fields]:
        return [
            {"order_id": order_id, "side": WIRE_SIDES[order.side], "size": order.size, "price": wire_price(order.price)}
            for order_id, order in self.flow.book.orders.items()
        ]

    def expected(self) -> dict[str, Expected]:
        return {self.symbol: self.flow.book.expected()._replace(volume=self.volume)}

    def impossible_message(self, ts: int) -> bytes:
        """One that no right book could take: it overfills an order, or names one that does not exist."""
        orders = self.flow.book.orders
        if orders and self._rng.random() < 0.5:
            order_id, order = orders.popitem()
            return order_message(Action(Kind.CANCEL, order_id, order.side, 0, order.size + 1), self.book_id, ts)
        return m.DELETE.pack(book_id=self.book_id, order_id=2**63, exchange_ts=ts)

    def _trade_or_quote(self, ts: int) -> bytes:
        action = self.flow.step()
        if action.kind == Kind.TRADE:
            return self._trade(action.price, action.size, ts)
        self.volume += action.size if action.kind == Kind.EXECUTE else 0
        return order_message(action, self.book_id, ts)


class QuoteListing(Listing):
    """Participants quote, and the best of them is the top. On a bbo feed there is one participant."""

    def __init__(self, symbol: str, book_id: int, feed_format: str, rng: random.Random, manners: Manners) -> None:
        super().__init__(symbol, book_id, feed_format, rng, manners)
        self._quotes: dict[tuple[Participant, Side], Order] = {}

    def clear(self) -> None:
        self._quotes.clear()

    def entries(self) -> list[Fields]:
        entries = []
        for (participant, side), quote in self._quotes.items():
            is_best = self._best(side) == participant
            if is_best or self._format == "consolidated":
                nbbo = 0 if self._format == "bbo" or not is_best else NBBO_IS << 4 * (side == Side.ASK)
                fields = {"side": WIRE_SIDES[side], "size": quote.size, "price": wire_price(quote.price)}
                entries.append(fields | {"participant": participant, "nbbo": nbbo})
        return entries

    def expected(self) -> dict[str, Expected]:
        bids, asks = (self._level(self._best(side), side) for side in WIRE_SIDES)
        books = {self.symbol: Expected(bids, asks, self.volume)}
        for quoter in QUOTERS if self._format == "consolidated" else ():
            bids, asks = (self._level(quoter, side) for side in WIRE_SIDES)
            books[f"{self.symbol}@{quoter.name}"] = Expected(bids, asks, None, optional=not bids and not asks)
        return books

    def _level(self, participant: Participant | None, side: Side) -> list[Level]:
        quote = self._quotes.get((participant, side)) if participant else None
        return [(quote.price, quote.size, 0)] if quote else []

    def _best(self, side: Side) -> Participant | None:
        sign = -1 if side == Side.BID else 1
        ranked = [(sign * quote.price, who) for (who, its_side), quote in self._quotes.items() if its_side == side]
        return min(ranked)[1] if ranked else None

    def _trade_or_quote(self, ts: int) -> bytes:
        rng = self._rng
        if rng.random() < 0.05:
            return super()._trade_or_quote(ts)
        if self._format == "nbbo" and self._manners.non_firm_quotes and rng.random() < 0.1:
            bid = _quote_fields("bid", Participant.IEX, Order(Side.BID, self._price // 2, 100))
            return m.TOP.pack(book_id=self.book_id, condition=QuoteCondition.NON_FIRM, exchange_ts=ts, **bid)
        quoter = QUOTERS[0] if self._format == "bbo" else rng.choice(QUOTERS)
        fields: Fields = {"nbbo": 0}
        appendages = b""
        for (side, name), bit in zip(((Side.BID, "bid"), (Side.ASK, "ask")), m.APPENDAGES, strict=True):
            was_best = self._best(side)
            price = self._price + (-1 if side == Side.BID else 1) * rng.randint(1, 5) * CENT
            quote = self._quotes[quoter, side] = Order(side, price, 100 * rng.randrange(8))
            if quote.size == 0:
                del self._quotes[quoter, side]
            fields |= _quote_fields(name, quoter, quote)
            best = self._best(side)
            if best is None or best == quoter:
                status = NBBO_IS if best else NBBO_NONE
            elif best == was_best:
                status = NBBO_UNCHANGED
            else:
                status = NBBO_APPENDAGE
                appendages += m.APPENDAGES[bit].pack(**_quote_fields(f"nbbo_{name}", best, self._quotes[best, side]))
            fields["nbbo"] |= 0 if self._format == "bbo" else status << 4 * (side == Side.ASK)
        return m.TOP.pack(appendages, book_id=self.book_id, exchange_ts=ts, **fields)


def _quote_fields(prefix: str, participant: Participant, quote: Order) -> Fields:
    return {
        f"{prefix}_participant": participant,
        f"{prefix}_size": quote.size,
        f"{prefix}_price": wire_price(quote.price),
    }


def new_listing(symbol: str, book_id: int, feed_format: str, rng: random.Random, manners: Manners = POLITE) -> Listing:
    kinds = {"depth": DepthListing, "trades": Listing, "imbalance": Listing}
    return kinds.get(feed_format, QuoteListing)(symbol, book_id, feed_format, rng, manners)
