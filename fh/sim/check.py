"""Holds what a reader sees against what a simulated venue has."""

import numpy as np

from fh.enums import Side, State
from fh.errors import NotLive
from fh.reader.book import Book
from fh.reader.feed import Feed
from fh.reader.views import levels
from fh.sim.market import Expected


def image_matches(image: np.void, expected: Expected) -> bool:
    depth = len(image["bid_size"])
    return levels(image, "bid") == expected.bids[:depth] and levels(image, "ask") == expected.asks[:depth]


def _has_every_level(book: Book, expected: Expected) -> bool:
    try:
        rows = book.levels().tolist()
    except NotLive:
        return False
    return rows == [(Side.BID, *level) for level in expected.bids] + [(Side.ASK, *level) for level in expected.asks]


def differences(feed: Feed, books: dict[str, Expected]) -> list[str]:
    """A line for each book that is not both live and right."""
    found = []
    for symbol, expected in books.items():
        if symbol not in feed:
            if not expected.optional:
                found.append(f"{symbol} is missing")
            continue
        book = feed.book(symbol)
        image, volume = book.read(), book.status()["volume"]
        if image["state"] != State.LIVE:
            if not expected.optional:
                found.append(f"{symbol} is {State(image['state']).name.lower()}")
        elif not image_matches(image, expected):
            found.append(f"{symbol} has the wrong levels")
        elif not _has_every_level(book, expected):
            found.append(f"{symbol} has the wrong levels past its image")
        elif expected.volume not in (None, volume):
            found.append(f"{symbol} has volume {volume}, not {expected.volume}")
    return found
