"""Every book and queue that the venues have had."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from fh.enums import Side
from fh.reader.views import levels
from fh.sim.citrius.listings import DepthListing
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.lightspeed import LightspeedVenue
from fh.sim.market import Expected, Order, ReferenceBook
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Venue

DEPTH = 10


class History:
    def __init__(self, venues: list[Venue]) -> None:
        self._venues = {feed: venue for venue in venues for feed in venue.feeds}
        self._images: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._queues: dict[tuple[str, str], set[int]] = defaultdict(set)
        for feed, venue in self._venues.items():
            venue.on_book = partial(self._on_book, feed)
            venue.inject = partial(self._inject, venue.inject)
            for channel in venue.channels[feed] if isinstance(venue, CitriusVenue) else ():
                channel.on_message = partial(self._on_message, feed)
        self.remember()

    def remember(self) -> None:
        """For what changes other than by a message, such as a new listing."""
        for feed, venue in self._venues.items():
            for symbol, book in venue.expected(feed).items():
                self._on_book(feed, symbol, book)

    def had_image(self, feed: str, symbol: str, image: np.void) -> bool:
        return hash((*levels(image, "bid"), None, *levels(image, "ask"))) in self._images[feed, symbol]

    def has_queues(self, feed: str, symbol: str) -> bool:
        return (feed, symbol) in self._queues

    def had_queues(self, feed: str, symbol: str, orders: np.ndarray) -> bool:
        return hash(tuple(orders[["side", "price", "size"]].tolist())) in self._queues[feed, symbol]

    def _inject(self, inject: Callable[..., None], *arguments: object) -> None:
        inject(*arguments)
        self.remember()

    def _on_message(self, feed: str, listing: DepthListing) -> None:
        self._keep(feed, listing.symbol, listing.expected()[listing.symbol], list(listing.flow.book.orders.values()))

    def _on_book(self, feed: str, symbol: str, book: Expected) -> None:
        self._keep(feed, symbol, book, self._orders(feed, symbol))

    def _keep(self, feed: str, symbol: str, book: Expected, orders: list[Order] | None) -> None:
        self._images[feed, symbol].add(hash((*book.bids[:DEPTH], None, *book.asks[:DEPTH])))
        if orders is not None:
            count = sum(level[2] for level in book.bids + book.asks)  # half-way through a replacement, one is to come
            shown = [order for order in orders if order.size][:count]
            shown.sort(key=lambda order: (order.side, -order.price if order.side == Side.BID else order.price))
            self._queues[feed, symbol].add(hash(tuple(shown)))

    def _orders(self, feed: str, symbol: str) -> list[Order] | None:
        """In order of priority. None if the venue sends only levels."""
        book: ReferenceBook
        match venue := self._venues[feed]:
            case CitriusVenue():
                listings = (listing for channel in venue.channels[feed] for listing in channel.listings)
                book = next(listing for listing in listings if listing.symbol == symbol).flow.book
            case LightspeedVenue():
                book = venue.engines[venue.feeds[feed].address].listings[symbol].flow.book
            case RithmicVenue():
                contracts = venue.gateway(feed).selected(venue.feeds[feed].symbols)
                books = [contract.book for contract in contracts if contract.name == symbol]
                return [order for _, order in sorted(books[0].orders.items())] if books else None
            case _:
                return None
        return list(book.orders.values())
