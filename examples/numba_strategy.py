"""Count the shares added at the best bid, in compiled code: python numba_strategy.py demo nasdaq AAPL"""

import sys

import numba
import numpy as np

import fh
from fh import jit


@numba.njit
def added_at_the_bid(book, events, instrument, buffer, events_to_read):
    shares = 0
    while events_to_read > 0:
        count = jit.poll(events, buffer)
        top = jit.top(book)
        for event in buffer[:count]:
            if top.live and event.instrument == instrument and event.kind == fh.Kind.ADD.value:
                shares += event["size"] * (event.price == top.bid_price)
        events_to_read -= count
    return shares


name, feed_name, symbol = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    feed = market[feed_name]
    book, buffer = feed.book(symbol, timeout=10), np.empty(256, feed.events().dtype)
    handles = jit.book(book), jit.events(feed)
    while True:  # back in Python now and then, so that Ctrl-C works
        print(added_at_the_bid(*handles, book.instrument, buffer, 200), "shares joined the bid", flush=True)
