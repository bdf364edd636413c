"""Every live book's spread, as a polars frame: python polars_frame.py demo nasdaq"""

import sys

import polars as pl

import fh

name, feed_name = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    feed = market[feed_name]
    books = feed.books()
    books = books[books["state"] == fh.State.LIVE]
    frame = pl.DataFrame(
        {
            "symbol": [feed.symbol(instrument) for instrument in books["instrument"]],
            "bid": fh.to_float(books["bid_price"][:, 0]),
            "ask": fh.to_float(books["ask_price"][:, 0]),
        },
        nan_to_null=True,
    )
print(frame.with_columns(spread=pl.col("ask") - pl.col("bid")).sort("spread"))
