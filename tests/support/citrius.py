"""A Citrius engine in memory, with short ways to write its messages."""

import random

import fh
from fh.book.publisher import Publisher
from fh.citrius.book_server.receiver_link import MOVE_ON, REPLIES, REQUEST, LinkedClient
from fh.citrius.multicast.engine import Engine
from fh.citrius.recovery.requests import Recovery
from fh.citrius.settings import BookServer, Channel, CitriusFeed
from fh.citrius.wire import messages as m
from fh.citrius.wire import rpc
from fh.config.settings import Address, Secret
from fh.reader.report import feed_report
from fh.reader.views import book_view
from ringbuf.segment import Segment
from tests.support.processes import SMALL

A, B = 0, 1
BUY, SELL = m.WireSide.BUY, m.WireSide.SELL
SOURCE = 14_400_000
NOON = 1_797_613_200 * 10**9
MS, SECOND, DAY = 10**6, 10**9, 86_400 * 10**9
CHANNEL = Channel(a=Address("127.0.0.1", 1), b=Address("127.0.0.1", 2))
SERVER = BookServer(addresses=(Address("127.0.0.1", 3),), account=Secret("demo"), password=Secret("hunter2"))
START = m.START.pack()


def describe(symbol="ACME", book_id=1):
    return m.SYMBOL.pack(symbol=symbol, book_id=book_id)


def add(order_id, price="10", size=100, side=BUY, book_id=1):
    return m.ADD.pack(book_id=book_id, order_id=order_id, side=side, size=size, price=price)


def delete(order_id, book_id=1):
    return m.DELETE.pack(book_id=book_id, order_id=order_id)


def trade(size=1, price="10", book_id=1, **fields):
    return m.TRADE.pack(book_id=book_id, size=size, price=price, **fields)


def small_settings(**settings):
    defaults = {"format": "depth", "lines": (CHANNEL,), "gap_buffer_bytes": 1 << 16, "recovery_buffer": 1024}
    return CitriusFeed(**defaults | {"max_instruments": 64, "max_orders": 1000, "max_levels": 1000} | settings)


class Rig:
    def __init__(self, **settings):
        self.settings = small_settings(**settings)
        segment = Segment.private(self.settings.layout())
        self.engine = Engine(self.settings, Publisher(segment, wall_clock=False))
        if self.settings.book_server is None:
            self.engine.set_channels(self.settings.lines)
        self.feed = fh.Feed("rig", segment)
        self.events, self.updates = self.feed.events(), self.feed.updates()
        self.now = NOON
        self.source = SOURCE
        self.seq = 1  # of the next message

    def block(self, line, seq, *messages, source=None, transmission=0):
        self.datagram(line, m.pack_block(source or self.source, seq, self.now, messages, transmission))

    def datagram(self, line, datagram):
        self.now += 1000
        self.engine.receive(line, datagram, self.now)

    def send(self, *messages):
        """The next block, on both lines."""
        for line in (A, B):
            self.block(line, self.seq, *messages)
        self.seq += len(messages)

    def heartbeat(self, line=A, seq=None, **options):
        self.block(line, self.seq if seq is None else seq, m.HEARTBEAT.pack(), transmission=2, **options)

    def wait(self, ns=20 * MS):
        self.now += ns
        self.engine.tick(self.now)

    def lose(self, count=1):
        """Messages that neither line brings, and the wait that proves it."""
        self.seq += count
        self.heartbeat()
        self.wait()

    def book(self, symbol="ACME"):
        return book_view(self.feed, symbol)

    def state(self, symbol="ACME"):
        return self.book(symbol)["state"]

    def why(self, symbol="ACME"):
        return self.book(symbol)["reason"]

    def status(self, symbol="ACME"):
        return self.feed.book(symbol).status()

    def polled(self, *kinds):
        events = self.events.poll()
        return events[[kind in kinds for kind in events["kind"]]]

    @property
    def report(self):
        return feed_report(self.feed)

    def line(self, line):
        return self.report["channels"][line // 2]["lines"]["ab"[line % 2]]


def started(*symbols, **settings):
    rig = Rig(**settings)
    rig.send(START, *(describe(symbol, book_id) for book_id, symbol in enumerate(symbols or ["ACME"], 1)))
    rig.events.poll(), rig.updates.poll()
    return rig


class ServedRig(Rig):
    """With recovery and a session. The test plays the book server."""

    FEED_ID = 9

    def __init__(self, logged_in=True, **settings):
        super().__init__(**{"book_server": SERVER, "quote_source": "tvitch", "lines": ()} | settings)
        random.seed(0)  # the jitter of its waits
        self.sent, self.catalogs = [], 0
        self.recovery = Recovery(self.settings, self.engine, self.sent.append, self.engine.set_channels)
        self.client = LinkedClient(self.settings, self.packet)
        self.client.descriptions = [rpc.Description(rpc.FeedKind.of(self.settings), self.FEED_ID, CHANNEL)]
        if logged_in:
            self.client.on_login()

    def packet(self, packet):
        self.recovery.on_packet(packet, self.now / SECOND, self.now)

    def reply(self, *messages):
        self.packet(REPLIES + b"".join(messages))

    def next_request(self, layout, catalog=None):
        """Let time pass until a request of this type is sent. Catalogs on the way get `catalog` for an answer."""
        for _ in range(1000):
            self.sent.clear()
            self.now += 6 * MS
            self.recovery.step(self.now / SECOND)
            if MOVE_ON in self.sent:
                self.client.on_packet(MOVE_ON)
            for request in [packet[1:] for packet in self.sent if packet[:1] == REQUEST]:
                if request[0] == layout.number:
                    return layout.unpack(request) | {"payload": request[layout.size :]}
                if catalog is not None:
                    self.catalogs += 1
                    self.reply(catalog_reply(rpc.CATALOG_REQUEST.unpack(request)["request"], catalog))
        return None

    def asked(self, catalog=None):
        """The next book request's number, and its book ids."""
        request = self.next_request(rpc.BOOK_REQUEST, catalog or {"ACME": 1})
        payload = request["payload"]
        return request["request"], [int.from_bytes(payload[at : at + 8]) for at in range(0, len(payload), 8)]

    def snapshot(self, request, seq, *entries, symbol="ACME", book_id=1, tail=b"", **status):
        """The messages of one book. Each entry is a book response's fields."""
        common = {"request": request, "status": rpc.INCOMPLETE, "book_id": book_id}
        status = {"symbol": symbol, "source": self.source, "seq": seq} | status
        return [
            rpc.BOOK_STATUS.pack(tail, **common, **status),
            *(rpc.BOOK_ENTRY.pack(**common, **entry) for entry in entries),
            rpc.BOOK_COMPLETE.pack(**common | {"status": rpc.COMPLETE}),
        ]


def served_tables(address, extra=""):
    """A config's tables for a depth feed that is named `depth`, from a book server."""
    return (
        f'[book_servers.lime]\naddresses = ["{address}"]\naccount = "demo"\npassword = "demo"\n'
        '[feeds.depth]\nsource = "citrius"\nbook_server = "lime"\nquote_source = "tvitch"\nformat = "depth"\n'
        f"recovery_buffer = 8192\n{SMALL}{extra}\n"
    )


def catalog_reply(request, book_ids, entry_bytes=48):
    layout = rpc.CATALOG_ENTRIES[entry_bytes]
    entries = [layout.pack(symbol=name, book_id=id, feed_id=ServedRig.FEED_ID) for name, id in book_ids.items()]
    return rpc.CATALOG_REPLY.pack(b"".join(entries), request=request, status=rpc.COMPLETE, count=len(entries))
