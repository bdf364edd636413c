"""Every live book's spread, as a polars frame: python polars_frame.py demo nasdaq"""

import sys

import polars as pl

import fh

name, feed_name = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    feed = market[feed_name]
    books = fh.to_polars(feed.books(), feed).filter(state="live")
print(books.select("symbol", "ts_event", spread=pl.col("ask_price_0") - pl.col("bid_price_0")).sort("spread"))
