"""One book over several venues' books of the same thing."""

from typing import Any, NamedTuple

import numpy as np

from fh.enums import Side
from fh.errors import NotLive
from fh.reader.book import Book
from fh.reader.feed import Feed
from fh.reader.prices import to_float
from fh.records import NO_PRICE

Venue = tuple[str, str]  # a feed and a symbol
LEVEL = np.dtype([("side", "u1"), ("price", "i8"), ("size", "f8"), ("orders", "u4"), ("feed", "O"), ("symbol", "O")])


class MergedTop(NamedTuple):
    """Sizes are in whole shares, contracts or coins, and are summed over the venues at the best price."""

    bid: float
    ask: float
    bid_price: int
    ask_price: int
    bid_size: float
    ask_size: float
    bid_venues: tuple[Venue, ...]
    ask_venues: tuple[Venue, ...]
    left_out: tuple[Venue, ...]  # the books that are not live, or not listed


class MergedLevels(NamedTuple):
    levels: np.ndarray  # a row for each venue at each price: bids then asks, best first
    left_out: tuple[Venue, ...]


class MergedBook:
    """From `Market.merged`. Each read takes the books as they are then. Across venues it may be locked or crossed."""

    def __init__(self, venues: list[tuple[Feed, str, float]]) -> None:
        self._venues = {(feed.name, symbol): (feed, lot) for feed, symbol, lot in venues}
        self._books: dict[Venue, Book] = {}

    def top(self) -> MergedTop:
        bids, asks, left_out = [], [], []
        for venue in self._venues:
            if (book := self._book(venue)) is None or not (top := book.top()).live:
                left_out.append(venue)
                continue
            if top.bid_size:
                bids.append((top.bid_price, self._size(venue, top.bid_size), venue))
            if top.ask_size:
                asks.append((top.ask_price, self._size(venue, top.ask_size), venue))
        bid = max((price for price, _, _ in bids), default=NO_PRICE)
        ask = min((price for price, _, _ in asks), default=NO_PRICE)
        at_bid = {venue: size for price, size, venue in bids if price == bid}
        at_ask = {venue: size for price, size, venue in asks if price == ask}
        prices = float(to_float(bid)), float(to_float(ask)), bid, ask
        sizes = sum(at_bid.values(), 0.0), sum(at_ask.values(), 0.0)
        return MergedTop(*prices, *sizes, tuple(at_bid), tuple(at_ask), tuple(left_out))

    def levels(self) -> MergedLevels:
        """Every level of every live book. At one price, the venues are in the order in which they were given."""
        parts, left_out = [np.empty(0, LEVEL)], []
        for venue in self._venues:
            if (own := self._levels(venue)) is None:
                left_out.append(venue)
                continue
            part = np.empty(len(own), LEVEL)
            for field in ("side", "price", "orders"):
                part[field] = own[field]
            part["size"], (part["feed"], part["symbol"]) = self._size(venue, own["size"]), venue
            parts.append(part)
        levels = np.concatenate(parts)
        worse = np.where(levels["side"] == Side.BID, -levels["price"], levels["price"])
        return MergedLevels(levels[np.lexsort((worse, levels["side"]))], tuple(left_out))

    def _book(self, venue: Venue) -> Book | None:
        feed, _ = self._venues[venue]
        if venue not in self._books and venue[1] in feed:
            self._books[venue] = Book(feed, venue[1])
        return self._books.get(venue)

    def _levels(self, venue: Venue) -> np.ndarray | None:
        try:
            return None if (book := self._book(venue)) is None else book.levels()
        except NotLive:
            return None

    def _size(self, venue: Venue, size: Any) -> Any:
        return size * float(self._venues[venue][1]) / 10 ** self._books[venue].size_decimals
