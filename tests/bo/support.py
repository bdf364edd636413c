"""A BO session on a private segment, with the test as its server and its clock."""

from fh.bo import wire
from fh.bo.session import BoSession
from fh.bo.settings import BoFeed
from fh.config.settings import Address, Secret
from fh.enums import Side
from fh.reader.views import book_view
from fh.session.protocol import SessionError
from fh.session.retry.logins import Retry
from tests.support.books import private_feed

KEY = 987654321
MDAS, PRIMARY, SECONDARY = (Address("127.0.0.1", port) for port in (1, 2, 3))
ACCEPTED = wire.Logon(status=wire.ACCEPTED, session_id=505)
REDIRECT = wire.Logon(status=wire.ACCEPTED, session_id=505, primary=b"127.0.0.1:2", secondary=b"127.0.0.1:3")
CATALOG = [
    wire.Instrument(part=wire.FIRST_PART, symbol_enum=1, symbol=b"BTCUSD", tick=0.5, min_size=1e-5, max_size=1000),
    wire.Instrument(part=wire.NEXT_PART, symbol_enum=2, symbol=b"ETHUSD"),
    wire.Instrument(part=wire.LAST_PART, symbol_enum=3, symbol=b"FLYUSDT"),
]
REQUESTS = {kind.LETTER: kind for kind in (wire.Logon, wire.InstrumentRequest, wire.Subscribe)}
TICK = 0.01


def level(price, size, side=Side.BID, symbol_enum=1, orders=1, **fields):
    return wire.LevelUpdate(symbol_enum=symbol_enum, price=price, size=size, side=side, orders=orders, **fields)


class Conversation:
    """Does for a session what Connection does. `error` is what ended the last connection."""

    def __init__(self, symbols=("BTCUSD", "ETHUSD"), max_levels=20_000, instruments=16, **settings):
        self.settings = BoFeed(
            address=MDAS, account=100700, user="BOU1", key=Secret(str(KEY)), symbols=symbols, **settings
        )
        self.publisher, self.feed = private_feed(
            holds="levels", max_levels=max_levels, depth=10, instruments=instruments
        )
        self.session = BoSession(self.settings, self.publisher, wall_clock=lambda: int(self.now * 1e9))
        self.now = 100.0
        self.error = None
        self.requests = []

    def connect(self):
        self.error = None
        self.requests.clear()
        self._drive(self.session.on_connect, self.now)
        return self

    def reach_flbs(self):
        self.connect().say(REDIRECT)
        return self.connect()

    def log_in(self):
        return self.reach_flbs().say(ACCEPTED, *CATALOG)

    def go_live(self):
        return self.log_in().say(level(100, 1), level(10, 2, symbol_enum=2)).wait(0.3)

    def say(self, *messages):
        """One read, and the tick that follows it."""
        data = b"".join(m if isinstance(m, bytes) else m.pack(self.settings.byte_order) for m in messages)
        self._drive(self.session.on_data, data, int(self.now * 1e9), self.now)
        return self.wait(TICK)

    def wait(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            self._drive(self.session.on_tick, self.now)
        return self

    def hang_up(self, error=None):
        self.error = error or SessionError("the server closed the connection")
        if self.error.retry is not Retry.NOW:
            self.session.endpoints.append(self.session.endpoints.pop(0))
        self.session.on_disconnect(self.error)
        self.session.established = False

    def prove_empty(self):
        """Answer the request for the list that follows a subscription with no level."""
        assert isinstance(self.requests[-1], wire.InstrumentRequest)
        return self.say(*CATALOG)

    def reasons(self):
        return [self.book(symbol)["reason"] for symbol in self.session.books]

    def status(self, symbol="BTCUSD"):
        return self.feed.book(symbol).status()

    def book(self, symbol="BTCUSD"):
        return book_view(self.feed, symbol)

    def states(self):
        return [self.book(symbol)["state"] for symbol in self.session.books]

    def count(self, counter):
        return self.publisher.segment.region("counters")[counter][0]

    def _drive(self, step, *arguments):
        if self.error is None:
            try:
                step(*arguments)
            except SessionError as error:
                self.hang_up(error)
        while data := wire.take_message(self.session.outgoing, self.settings.byte_order):
            self.requests.append(REQUESTS[data[:1]].unpack(data, self.settings.byte_order))
