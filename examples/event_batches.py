"""Work on whole batches of events in numpy, with no allocation of records: python event_batches.py demo nasdaq"""

import sys

import numpy as np

import fh

name, feed_name = sys.argv[1:]
with fh.attach(name, timeout=10) as market:
    feed = market[feed_name]
    events = feed.events()
    buffer = np.empty(4096, events.dtype)
    while True:
        try:
            batch = events.wait(out=buffer)
        except fh.Overrun as overrun:
            print(f"too slow: missed {overrun.lost} events", file=sys.stderr)
            continue
        trades = batch[np.isin(batch["kind"], (fh.Kind.TRADE, fh.Kind.EXECUTE)) & (batch["price"] != fh.NO_PRICE)]
        for instrument in np.unique(trades["instrument"][trades["size"] > 0]):
            own = trades[trades["instrument"] == instrument]
            average = np.average(fh.to_float(own["price"]), weights=own["size"])
            print(f"{feed.symbol(instrument)} traded {len(own)} times at {average:.4f}", flush=True)
