"""The conversation with a Lightspeed Book Engine.

SQ is not acknowledged and nothing marks the start of a snapshot, so a second snapshot could not be told from late
lines of the first subscription. A book is therefore subscribed at most once on a connection, and one that needs a
new snapshot gets it from a new connection.
"""

import logging
import re
import time
from collections.abc import Callable
from importlib.metadata import version

from fh.book.publisher import Publisher
from fh.enums import Reason, Statistic
from fh.lightspeed.clock import to_stamp
from fh.lightspeed.parser import Parser
from fh.lightspeed.settings import ECNS, LightspeedFeed, split_symbol
from fh.retry.logins import Retry
from fh.session.credentials import redact, reveal
from fh.session.protocol import Endpoint, SessionError
from fh.session.reconnecting import ReconnectingSession
from fh.units import printable

log = logging.getLogger(__name__)

APP_VERSION = f"fh_{version('feedhandler')}"
CALM_SECONDS = 60.0  # this long without a doubt resets the wait before a reconnection
MAX_QUOTED = 200


class LightspeedSession(ReconnectingSession):
    def __init__(
        self, settings: LightspeedFeed, publisher: Publisher, wall_clock: Callable[[], float] = time.time
    ) -> None:
        super().__init__(publisher, settings, [Endpoint(settings.address)], settings.timeout)
        self._settings = settings
        self._wall_clock = wall_clock
        self._parser = Parser(publisher, self)
        self._credentials: list[str] = []
        self._subscribed: set[str] = set()  # those that need an SQ
        self._unanswered: set[str] = set()
        self._refused: set[str] = set()
        self._errors: list[str] = []  # each stands for one of the unanswered, but which is not known yet
        self._ever_answered: set[int] = set()
        self._connected_at = 0.0

    # The connection

    def idle_limit(self) -> float:
        return self._settings.idle_timeout

    def on_connect(self, now: float) -> None:
        self._connected_at = now
        self._credentials = [reveal(self._settings, key).replace(" ", "_") for key in ("user", "password")]
        self._send("VI", *self._credentials, APP_VERSION)

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.now = now
        self.publisher.begin(ts_recv)
        self._parser.feed(data, ts_recv)
        self.publisher.flush()

    def on_tick(self, now: float) -> None:
        self.now = now
        if now >= self.reconnect_at:
            raise SessionError("reconnecting for a new snapshot", Retry.NOW)  # the wait is already over

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self._parser.reset()
        for held in (self._subscribed, self._unanswered, self._refused, self._errors):
            held.clear()
        self.report("error", None)

    def on_stop(self) -> None:
        for symbol in self.books:
            self.unsubscribe(symbol)
        for ecn in dict.fromkeys(self._settings.imbalances if self.established else ()):
            self._send("iQ", ecn)

    # Subscriptions

    def subscribe(self, symbol: str) -> None:
        instrument, (ticker, ecn) = self.books[symbol], split_symbol(symbol)
        if instrument in self._ever_answered:  # what traded meanwhile is not sent again
            self.publisher.restate(instrument, Statistic.PARTIAL)
        if self._parser.follow(instrument, ECNS[ecn]) or symbol in self._refused:
            self._refused.discard(symbol)
            self._subscribed.add(symbol)
            self._unanswered.add(symbol)
            self._send("SS", ticker, ecn)
        else:
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "lines of its earlier subscription may still come")

    def unsubscribe(self, symbol: str) -> None:
        if symbol in self._subscribed and symbol not in self._refused:
            self._send("SQ", *split_symbol(symbol))
        self._subscribed.discard(symbol)

    def _place_errors(self) -> None:
        """An &E need not name its symbol, nor come in turn: the refused are those left when the rest have answered."""
        if not self._errors or len(self._errors) < len(self._unanswered):
            return
        for symbol in sorted(self._unanswered & self._subscribed):
            ticker = split_symbol(symbol)[0]
            text = next((text for text in self._errors if ticker in text), self._errors[-1])
            self.refuse(symbol, f"the server refused the subscription: {text}")
            self._refused.add(symbol)
        if len(self._errors) == len(self._unanswered):
            self.report("error", None)
        self._errors.clear()
        self._unanswered.clear()

    # From the parser

    def on_answer(self, instrument: int) -> None:
        symbol = self.publisher.symbol(instrument).decode()
        self._ever_answered.add(instrument)
        self._unanswered.discard(symbol)
        if symbol in self._refused and symbol in self._subscribed:  # the &E was about something else
            self.report(symbol, None)
            self.resync(self.publisher.add(symbol.encode()))
        self._refused.discard(symbol)
        self._place_errors()

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        self.unsubscribe(self.publisher.symbol(instrument).decode())
        if not self.doubt and self.now - self._connected_at > CALM_SECONDS:
            self.reconnect_backoff.reset()
        super().on_doubt(instrument, reason, why)

    def on_control(self, line: bytes) -> None:
        kind, _, rest = line.partition(b"|")
        if kind == b"_H":
            self.outgoing += b"_h|%b|%d\n" % (rest.partition(b"|")[0], to_stamp(self._wall_clock()))
        elif kind == b"VA":
            if not self.established:
                self.logged_in()
                for ecn in dict.fromkeys(self._settings.imbalances):
                    self._send("iS", ecn)
        elif kind == b"VX":
            # Asking again with wrong credentials could get the account locked.
            raise SessionError(
                f"the login was refused: check user and password ({self._quote(rest)})", Retry.CREDENTIALS
            )
        elif kind == b"&E":
            self._on_error(self._quote(rest))
        elif re.fullmatch(rb"[\w&]{2}", kind):
            self.publisher.count("unknown_messages")
        else:
            self.publisher.count("malformed")
            if b"|" in line:
                raise SessionError("a line with no message type may have changed any book")

    def _on_error(self, text: str) -> None:
        if not self.established:
            raise SessionError(f"the server answered the login with an error: {text}")
        log.warning("the server reports an error: %s", text)
        self.report("error", f"the server reports an error: {text}")
        self._errors.append(text)
        self._place_errors()

    # The wire

    def _send(self, *fields: str) -> None:
        self.outgoing += "|".join(fields).encode() + b"\n"

    def _quote(self, text: bytes) -> str:
        """The server's words, without the credentials that they may echo."""
        return printable(redact(text.decode(errors="backslashreplace"), self._credentials)[:MAX_QUOTED])
