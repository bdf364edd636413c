from typing import ClassVar

from fh.sim.market import Expected
from fh.sim.venue import Peer, Venue


class TinyPeer(Peer):
    def __init__(self, bids):
        super().__init__()
        self._bids, self._sent = bids, {}

    def on_data(self, data, now):
        self._sent |= dict.fromkeys(data.decode().split())

    def on_tick(self, now):
        for symbol, sent in self._sent.items():
            if sent != self._bids[symbol]:
                self._sent[symbol] = self._bids[symbol]
                self.outgoing += f"{symbol} {self._bids[symbol]} 100\n".encode()


class TinyVenue(Venue):
    FAULTS: ClassVar = {"hang-up": "the server drops its connections"}

    def __init__(self, feeds, plan):
        super().__init__(feeds, plan)
        (self._settings,) = feeds.values()
        self._bids, self._peers = dict.fromkeys(self._settings.symbols, 1), []

    def listeners(self):
        return {self._settings.address: self._accept}

    def advance(self, now):
        for symbol in self.rng.choices(list(self._bids), k=self.due(now)):
            self._bids[symbol] += 1
        return ()

    def inject(self, fault, now):
        for peer in self._peers:
            peer.closing = True

    def expected(self, feed):
        return {symbol: Expected([(bid, 100, 0)], [], None) for symbol, bid in self._bids.items()}

    def _accept(self):
        self._peers.append(TinyPeer(self._bids))
        return self._peers[-1]
