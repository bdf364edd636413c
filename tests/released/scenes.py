"""What was published to make the files of 0.2.0, so that today's writers can be held against those files too."""

import random
from pathlib import Path

import msgspec

from fh import Kind, Reason, Sets, Side
from fh.accounts.entries import AnyEntry
from fh.book.publisher import Publisher
from fh.reader.feed import Feed
from fh.relay.settings import RelayFeed
from ringbuf.segment import Segment
from tests.support.books import event, layout, publish
from tools.simulation.relay.hosts import FarHost, Network, RelayHost

RELEASE = Path(__file__).parent / "0.2.0"
NOON = 1_797_595_200 * 10**9
DOLLAR = 10**9
FAR = RelayFeed(servers=("nats://127.0.0.1",), origin="prod.lab", event_ring=4096, update_ring=1024, accounts=("A",))


def write(publisher, seq, kind, **fields):
    publish(publisher, event(kind, seq=seq, ts_event=NOON + seq, **{"ts_recv": NOON + 1000 * seq} | fields))
    publisher.flush()


def open_book(publisher, **fields):
    for seq, (side, price) in enumerate([(Side.BID, 10), (Side.BID, 10), (Side.BID, 9), (Side.ASK, 11)], 1):
        write(publisher, seq, Kind.ADD, order_id=seq, side=side, price=price * DOLLAR, size=100 * seq, **fields)


def trade_on(publisher, **fields):
    write(publisher, 5, Kind.EXECUTE, order_id=1, price=10 * DOLLAR, size=30, sets=Sets.VOLUME, **fields)
    write(publisher, 6, Kind.ADD, order_id=5, side=Side.BID, price=10 * DOLLAR, size=7, **fields)
    write(publisher, 7, Kind.DELETE, order_id=3, **fields)


def relayed():
    """A far host joins, loads a book and follows it. Gives the messages, each with the far host's time."""
    network, messages = Network(random.Random(0)), []
    publisher = Publisher(Segment.private(layout(depth=2)), wall_clock=False)
    publisher.begin(NOON)
    publisher.states.set_live(publisher.symbols.add(b"ES"))
    open_book(publisher)
    RelayHost(network, FAR.origin, lambda: Feed("lab", publisher.segment), 4096)
    far = FarHost(network, FAR)
    network.on_publish = lambda subject, data: messages.append((far.now, subject, data))
    for step in range(30):
        if step == 20:
            publisher.states.set_stale(publisher.symbols.add(b"NQ"), Reason.GAP)
            trade_on(publisher)
        network.step(0.01)
    return messages


def account_entries():
    """A row of each kind and then a fill, with another value in each field."""
    return msgspec.json.Decoder(AnyEntry).decode_lines((RELEASE / "accounts.jsonl").read_bytes())
