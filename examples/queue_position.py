"""Say how much rests ahead of each new order: python queue_position.py demo nasdaq AAPL"""

import sys
from contextlib import suppress

import fh

name, feed, symbol = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    book = market[feed].book(symbol, timeout=10)
    for event in market.events({feed: symbol}, kinds=fh.Kind.ADD):
        with suppress(fh.NotLive, KeyError):  # the order may have gone already
            ahead = book.queue_ahead(event.order_id)
            print(f"order {event.order_id} at {event.float_price} has {ahead} ahead of it", flush=True)
