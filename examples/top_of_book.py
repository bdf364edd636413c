"""Spin on one book, and print each change: python top_of_book.py demo nasdaq AAPL"""

import sys

import fh

name, feed, symbol = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    for update in market.updates({feed: symbol}, snapshot=True, spin=True):
        if update.live:
            print(symbol, update.bid, update.ask, flush=True)
        else:
            print(symbol, "is not live: pull your quotes", flush=True)
