"""A feed session for a protocol in which only a new connection gives a new snapshot."""

import logging
import math
from collections.abc import Iterable

from fh.book.publisher import Publisher
from fh.enums import Reason
from fh.retry.backoff import Backoff
from fh.session.feed import FeedSession
from fh.session.protocol import Endpoint, SessionError
from fh.settings import FeedSettings

log = logging.getLogger(__name__)


class ReconnectingSession(FeedSession):
    """A subclass keeps `now`, ends the connection at `reconnect_at`, and resets `reconnect_backoff` when calm."""

    def __init__(
        self, publisher: Publisher, settings: FeedSettings, endpoints: Iterable[Endpoint], timeout: float
    ) -> None:
        super().__init__(publisher, settings, endpoints, timeout)
        self.reconnect_backoff = Backoff(0.1, 60)
        self.reconnect_at = math.inf
        self.doubt = ""  # the first on this connection

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        """The other books stay live until the reconnection, which is put off for longer each time."""
        symbol = self.publisher.symbol(instrument).decode()
        log.warning("%s needs a new snapshot: %s", symbol, why)
        self.report(symbol, f"{symbol}: {why}")
        self.publisher.count("resyncs")
        self.publisher.set_stale(instrument, reason)
        self.publisher.clear(instrument, 0)  # its room is of more use to the others
        if not self.doubt:
            self.doubt = f"{symbol}: {why}"
            self.reconnect_at = self.now + self.reconnect_backoff.delay()

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self.reconnect_at, self.doubt = math.inf, ""
