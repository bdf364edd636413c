from fh import Kind, Side
from fh.session.feed import FeedSession
from fh.session.process import run_feed
from fh.session.protocol import Endpoint


class TinySession(FeedSession):
    def __init__(self, settings, publisher):
        super().__init__(publisher, settings, [Endpoint(settings.address)], timeout=5)

    def on_connect(self, now):
        self._partial = b""
        self.logged_in()

    def subscribe(self, symbol):
        self.outgoing += f"{symbol}\n".encode()

    def unsubscribe(self, symbol):
        """The server cannot be told, so its lines are passed over."""

    def on_data(self, data, ts_recv, now):
        *lines, self._partial = (self._partial + data).split(b"\n")
        self.publisher.begin(ts_recv)
        for symbol, price, size in map(bytes.split, lines):
            if (instrument := self.books.get(symbol.decode())) is not None:
                self.publisher.about(instrument)
                self.publisher.write(Kind.BEST, Side.BID, int(price), int(size))
                self.publisher.states.set_live(instrument)
        self.publisher.flush()


def run(worker):
    run_feed(worker, TinySession(worker.settings, worker.become_writer()))
