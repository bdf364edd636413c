"""The images and queues that the venues have had lately."""

import math
import time
from collections import OrderedDict, defaultdict
from functools import partial

from fh.enums import Side
from fh.sim.citrius.listings import DepthListing
from fh.sim.citrius.venue import CitriusVenue
from fh.sim.lightspeed.venue import LightspeedVenue
from fh.sim.market import Expected, Order
from fh.sim.rithmic.venue import RithmicVenue
from fh.sim.venue import Venue

DEPTH = 10
KEPT_SECONDS, LONGEST_TICK = 30, 1
SHOWN = 50  # of the latest states, as evidence

State = tuple[
    tuple[int, ...], ...
]  # an image's side, price, size and orders by level; or a side, price and size by order


class Clock:
    """It leaves out the time in which the soak itself was held up, since the venues then send nothing."""

    def __init__(self) -> None:
        self.now, self._ticked_at = 0.0, time.monotonic()

    def tick(self) -> None:
        before, self._ticked_at = self._ticked_at, time.monotonic()
        self.now += min(self._ticked_at - before, LONGEST_TICK)


class Past:
    """The states of one book, each with the time at which it last ended."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._ended: OrderedDict[State, float] = OrderedDict()

    def add(self, state: State) -> None:
        ended, now = self._ended, self._clock.now
        if ended:
            ended[next(reversed(ended))] = now
        ended[state] = math.inf
        ended.move_to_end(state)
        while next(iter(ended.values())) < now - KEPT_SECONDS:
            ended.popitem(last=False)

    def age(self, state: State) -> float:
        """Seconds since the venue had it. Infinite if it never did, or too long ago to say."""
        return max(self._clock.now - self._ended.get(state, -math.inf), 0)

    def evidence(self, state: State) -> dict[str, object]:
        nearest = min(reversed(self._ended), key=lambda each: len({*each} ^ {*state}), default=())
        return {
            "only_read": sorted({*state} - {*nearest}),
            "only_in_nearest": sorted({*nearest} - {*state}),
            "read": state,
            "nearest": {"age": self.age(nearest), "state": nearest},
            "latest": [{"age": self.age(each), "state": each} for each in list(self._ended)[-SHOWN:]],
        }


def image_state(bids: list[tuple[int, int, int]], asks: list[tuple[int, int, int]]) -> State:
    return *((Side.BID, *level) for level in bids[:DEPTH]), *((Side.ASK, *level) for level in asks[:DEPTH])


class History:
    """By feed and symbol. A book has no queues if its venue sends only levels."""

    def __init__(self, venues: dict[str, Venue]) -> None:
        self.clock = Clock()
        self.images: dict[tuple[str, str], Past] = defaultdict(partial(Past, self.clock))
        self.queues: dict[tuple[str, str], Past] = defaultdict(partial(Past, self.clock))
        self._venues = venues
        for feed, venue in venues.items():
            if isinstance(venue, CitriusVenue):
                for channel in venue.channels[feed]:
                    channel.on_message = partial(self._on_message, feed)
                    for listing in channel.listings:
                        channel.on_message(listing)
            else:
                venue.on_book = partial(self._on_book, feed)
                for symbol, book in venue.expected(feed).items():
                    venue.on_book(symbol, book)

    def _on_message(self, feed: str, listing: DepthListing) -> None:
        book = listing.flow.book
        self._keep(feed, listing.symbol, book.expected(), list(book.orders.values()))

    def _on_book(self, feed: str, symbol: str, book: Expected) -> None:
        orders = None
        match venue := self._venues[feed]:
            case LightspeedVenue():
                resting = venue.engines[venue.feeds[feed].address].listings[symbol].flow.book.orders
                shown = sum(level[2] for level in book.bids + book.asks)  # all but the last, half-way through a replace
                orders = list(resting.values())[:shown]
            case RithmicVenue():  # whose simulator gives each order its id for a priority
                orders = [order for _, order in sorted(venue.gateway(feed).contracts[symbol].book.orders.items())]
        self._keep(feed, symbol, book, orders)

    def _keep(self, feed: str, symbol: str, book: Expected, by_priority: list[Order] | None) -> None:
        self.images[feed, symbol].add(image_state(book.bids, book.asks))
        if by_priority is not None:
            by_priority.sort(key=lambda order: (order.side, -order.price if order.side == Side.BID else order.price))
            self.queues[feed, symbol].add(tuple(by_priority))
