"""A publisher and a reader on one private segment."""

import gzip
import json
import time

from fh import Kind, Market, Side
from fh.book.publisher import Publisher
from fh.layout import FORMAT_VERSION, feed_layout
from fh.reader.feed import Feed
from ringbuf.segment import Segment


def layout(depth=5, instruments=8, events=4096, updates=4096, **facts):
    facts = {"max_orders": 10_000, "max_levels": 10_000, "holds": "orders", "trade_side": "aggressor"} | facts
    return feed_layout(source="test", depth=depth, instruments=instruments, events=events, updates=updates, **facts)


def private_feed(**sizes):
    segment = Segment.private(layout(**sizes))
    return Publisher(segment, wall_clock=False), Feed("test", segment)


def event(kind, instrument=0, **fields):
    return fields | {"kind": kind, "instrument": instrument}


def publish(publisher, event):
    fields = dict(event)
    if "ts_recv" in fields:
        publisher.begin(fields.pop("ts_recv"))
    publisher.about(fields.pop("instrument"), ts_event=fields.pop("ts_event", 0), seq=fields.pop("seq", 0))
    return publisher.write(**fields)


def read_json_lines(path):
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as lines:
        return [json.loads(line) for line in lines]


def shown(book, columns=3):
    """The part of a JSON book that the vectors give."""
    return {"symbol": book["symbol"], **{side: [level[:columns] for level in book[side]] for side in ("bids", "asks")}}


def successive(books):
    """Without the books that only repeat the levels before them. A book starts empty."""
    changes, last = [], ([], [])
    for book in books:
        if (book["bids"], book["asks"]) != last:
            changes.append(book)
            last = (book["bids"], book["asks"])
    return changes


class Writer:
    """Its heartbeat is set by hand: for ever, or a second ago."""

    def __init__(self, name, symbols=("A", "B"), **sizes):
        self.segment = Segment.create(f"fh.{name}.feed", layout(**sizes))
        self.publisher = Publisher(self.segment, wall_clock=False)
        for symbol in symbols:
            self.publisher.states.set_live(self.publisher.symbols.add(symbol.encode()))
        self.publisher.flush()

    def bid(self, price, instrument=0):
        publish(self.publisher, event(Kind.BEST, instrument, side=Side.BID, price=price, size=5, seq=price))
        self.publisher.flush()

    def freeze(self):
        self.segment.header["heartbeat"] = time.monotonic_ns() - 10**9

    def die(self):
        self.freeze()
        self.segment.close()

    def write(self, kind, instrument=0, **fields):
        publish(self.publisher, event(kind, instrument, **fields))
        self.publisher.flush()

    def add(self, order_id, price=10, size=5, side=Side.BID, instrument=0, **fields):
        self.write(Kind.ADD, instrument, order_id=order_id, side=side, price=price, size=size, **fields)

    def feed(self, name="feed"):
        return Feed(name, Segment.open(self.segment.name, FORMAT_VERSION))

    def market(self):
        return Market("test", {"feed": self.feed()})


def drain(stream):
    return list(iter(lambda: stream.get(0), None))


def opening_of(stream, kind):
    return [each for each in drain(stream) if each.kind == kind]
