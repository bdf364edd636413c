"""Follow every feed of an instance from one loop: python several_feeds.py demo"""

import sys

import fh

with fh.attach(sys.argv[1], timeout=10) as market:
    cursors = [(feed, feed.updates()) for feed in market.values()]
    while True:
        for feed, updates in cursors:
            try:
                images = updates.poll()
            except fh.Overrun:
                images = feed.books()  # the latest of each stands in for what was missed
            for image in images:
                bid, ask = fh.to_float(image["bid_price"][0]), fh.to_float(image["ask_price"][0])
                print(feed.name, feed.symbol(image["instrument"]), fh.State(image["state"]).name, bid, ask, flush=True)
