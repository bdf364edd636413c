"""Spin on one book, and print each change at the touch: python top_of_book.py demo nasdaq AAPL"""

import sys

import fh

name, feed, symbol = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    read_top = market[feed].book(symbol, timeout=10).top
    shown = None
    while True:
        top = read_top()
        touch = (top.state, top.bid_price, top.ask_price)
        if touch != shown:
            shown = touch
            if top.state == fh.State.LIVE:
                print(symbol, fh.to_decimal(top.bid_price), fh.to_decimal(top.ask_price), flush=True)
            else:
                print(symbol, "is not live: pull your quotes", flush=True)
