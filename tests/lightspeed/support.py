"""A Lightspeed session on a private segment, with the test as its server and its clock."""

from datetime import datetime

from fh.config.settings import Address, Secret
from fh.lightspeed.session import LightspeedSession
from fh.lightspeed.settings import LightspeedFeed
from fh.reader.report import feed_report
from fh.reader.views import book_view
from fh.session.protocol import SessionError
from tests.support.books import private_feed

PASSWORD = "hunter2 x"
A, B = "A@INET", "B@ARCA"


def utc(text):
    return int(datetime.fromisoformat(f"{text}Z").timestamp()) * 10**9


def add(order_id=1, price=10, size=100, side="B", book="INET|A"):
    return f"EA|{book}|{side}|{order_id}|{size}|{price}|1000"


class Dialogue:
    """Stands in for Connection. `error` is what ended the last connection."""

    def __init__(self, symbols=(A, B), imbalances=(), **sizes):
        login = {"address": Address("127.0.0.1", 1), "user": Secret("trader"), "password": Secret(PASSWORD)}
        self.settings = LightspeedFeed(symbols=symbols, imbalances=imbalances, **login)
        facts = {"priority": self.settings.priority_field, "trade_side": self.settings.trade_side}
        self.publisher, self.feed = private_feed(**{"depth": 10} | facts | sizes)
        self.ts_recv, self.now = utc("2026-07-01T16:00"), 0.0
        self.session = LightspeedSession(self.settings, self.publisher, lambda: self.ts_recv / 1e9)
        self.events = self.feed.events()
        self.error = None

    def connect(self):
        self.error = None
        self.session.outgoing.clear()
        return self._drive(self.session.on_connect)

    def log_in(self):
        return self.connect().say("VA|INET|Welcome")

    def go_live(self):
        self.log_in().say("ES|INET|A", "ES|ARCA|B").sent()
        self.events.poll()
        return self

    def say(self, *lines):
        return self.read("".join(f"{line}\n" for line in lines).encode())

    def read(self, data):
        return self._drive(self.session.on_data, data, self.ts_recv)

    def wait(self, seconds):
        self.now += seconds
        return self._drive(self.session.on_tick)

    def sent(self):
        lines = self.session.outgoing.decode().splitlines()
        self.session.outgoing.clear()
        return lines

    def book(self, symbol=A):
        return book_view(self.feed, symbol)

    def states(self):
        return [self.book(symbol)["state"] for symbol in self.session.books]

    def reasons(self):
        return [self.book(symbol)["reason"] for symbol in self.session.books]

    def status(self, symbol=A):
        return self.feed.book(symbol).status()

    def polled(self, *fields):
        return self.events.poll()[list(fields)].tolist()

    @property
    def report(self):
        return feed_report(self.feed)

    def _drive(self, step, *arguments):
        try:
            if self.error is None:
                step(*arguments, self.now)
        except SessionError as error:
            self.error = error
            self.session.on_disconnect(error)
            self.session.established = False
        return self
