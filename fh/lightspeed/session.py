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
from fh.enums import Reason
from fh.lightspeed.clock import to_stamp
from fh.lightspeed.parser import Parser
from fh.lightspeed.settings import ECNS, LightspeedFeed, split_symbol
from fh.session.credentials import redact, reveal
from fh.session.protocol import Endpoint, SessionError
from fh.session.reconnecting import ReconnectingSession
from fh.session.retry.logins import Retry
from fh.units import printable

log = logging.getLogger(__name__)

APP_VERSION = f"fh_{version('feedhandler')}"
MAX_QUOTED = 200


class LightspeedSession(ReconnectingSession):
    def __init__(
        self, settings: LightspeedFeed, publisher: Publisher, wall_clock: Callable[[], float] = time.time
    ) -> None:
        super().__init__(publisher, settings, [Endpoint(settings.address)], settings.timeout, settings.idle_timeout)
        self._settings = settings
        self._wall_clock = wall_clock
        self._parser = Parser(publisher, self)
        self._credentials: list[str] = []
        self._subscribed: set[str] = set()  # since their last SQ
        self._unanswered: set[str] = set()
        self._turned_down: dict[str, bool] = {}  # those that may be subscribed again, and whether that is certain
        self._retried: set[str] = set()
        self._errors: list[str] = []  # each stands for one of the unanswered, but which is not known yet
        self._last_error = ""
        self._has_answers = False
        self._is_guessing = False  # errors and subscriptions have not matched one for one

    # The connection

    def idle_limit(self) -> float:
        return self._settings.idle_timeout

    def on_connect(self, now: float) -> None:
        self._credentials = [reveal(self._settings, key).replace(" ", "_") for key in ("user", "password")]
        self._send("VI", *self._credentials, APP_VERSION)

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.now = now
        self.publisher.begin(ts_recv)
        self._parser.feed(data, ts_recv)
        if happened := self._parser.last_update_ts:
            self.delay.sample(ts_recv - happened, int(now * 1e9))
        self.publisher.flush()

    def on_disconnect(self, error: SessionError) -> None:
        self._parser.drop_imbalances()
        super().on_disconnect(error)
        self._parser.reset()
        for held in (self._subscribed, self._unanswered, self._turned_down, self._retried, self._errors):
            held.clear()
        self._has_answers = self._is_guessing = False
        self.report("error", None)

    def on_stop(self) -> None:
        for symbol in self.books:
            self.unsubscribe(symbol)
        for ecn in dict.fromkeys(self._settings.imbalances if self.established else ()):
            self._send("iQ", ecn)

    # Subscriptions

    def send_subscription(self, symbol: str) -> bool:
        instrument, (ticker, ecn) = self.books[symbol], split_symbol(symbol)
        if not (self._parser.follow(instrument, ECNS[ecn]) or symbol in self._turned_down):
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "lines of its earlier subscription may still come")
            return False
        self._quit(symbol)  # if the last one may still stand
        if self._turned_down.pop(symbol, None) is not None:
            self._retried.add(symbol)
        self._subscribed.add(symbol)
        self._unanswered.add(symbol)
        self._send("SS", ticker, ecn)
        return True

    def unsubscribe(self, symbol: str) -> None:
        super().unsubscribe(symbol)
        self._quit(symbol)

    def retry(self, symbol: str) -> None:
        if not self._has_answers:
            self.leave_if_useless()
        self.subscribe(symbol)

    def on_timeout(self, symbol: str) -> None:
        self._is_guessing = True
        if symbol not in self._unanswered:
            if symbol in self._subscribed:
                self.on_doubt(self.books[symbol], Reason.NO_DATA, "its snapshot has stopped short")
        elif self._errors:
            self._turn_down(symbol, self._errors.pop())
            self._place_errors()
        else:
            self._unanswered.remove(symbol)
            if symbol in self._subscribed:
                self._turned_down[symbol] = False
                self.publisher.states.set_stale(self.books[symbol], Reason.NO_DATA)
                self.report(symbol, f"{symbol}: the server has not answered the subscription")
                self.refused.add(symbol, self.now)

    def _quit(self, symbol: str) -> None:
        if symbol in self._subscribed:
            self._subscribed.remove(symbol)
            if not self._turned_down.get(symbol):
                self._send("SQ", *split_symbol(symbol))

    def _place_errors(self) -> None:
        """An &E need not name its symbol, nor come in turn: the refused are those left when the rest have answered."""
        errors, count = self._errors, len(self._unanswered)
        if len(errors) >= count:
            self._is_guessing |= len(errors) > count
            for symbol in sorted(self._unanswered):
                ticker = split_symbol(symbol)[0]
                self._turn_down(symbol, next((text for text in errors if ticker in text), errors[-1]))
            if len(errors) == count:
                self.report("error", None)
            errors.clear()

    def _turn_down(self, symbol: str, text: str) -> None:
        self._unanswered.remove(symbol)
        self._turned_down[symbol] = not self._is_guessing
        self.window.close(symbol, self.now)
        if symbol in self._subscribed:
            self.refuse(symbol, f"the server refused the subscription: {text}")

    # From the parser

    def on_answer(self, instrument: int) -> None:
        symbol = self.symbol_of(instrument)
        self._has_answers = True
        self.note_subscribed(symbol, instrument)
        was_turned_down = self._turned_down.pop(symbol, None) is not None
        if symbol in self._subscribed:
            if was_turned_down or symbol in self._retried:
                self._revive(symbol)
        elif was_turned_down and symbol in self.books:
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "a subscription that was given up has been answered")
        self._unanswered.discard(symbol)
        if self._errors:
            self._place_errors()

    def _revive(self, symbol: str) -> None:
        """A retry has worked, or the answer was only late."""
        super().unsubscribe(symbol)  # a retry that is still to be sent
        self.refused.cancel(symbol, self.now)
        self.report(symbol, None)
        self.resync(self.publisher.symbols.add(symbol.encode()))

    def on_progress(self, instrument: int, is_last: bool) -> None:
        if is_last:
            self.window.close(self.symbol_of(instrument), self.now)
            self.fill_window()
        else:
            self.window.progress(self.symbol_of(instrument), self.now)

    def on_spare_end(self, instrument: int) -> None:
        if self.symbol_of(instrument) in self._retried:
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "both its subscription and the retry were answered")

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        self._quit(self.symbol_of(instrument))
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
                raise SessionError("a line with no message type may have changed any book", reason=Reason.MALFORMED)

    def _on_error(self, text: str) -> None:
        if not self.established:
            raise SessionError(f"the server answered the login with an error: {text}", reason=Reason.LOGIN_REFUSED)
        if text != self._last_error:
            self._last_error = text
            log.warning("the server reports an error: %s", text)
        self._errors.append(text)
        if len(self._errors) != len(self._unanswered):
            self.report("error", f"the server reports an error: {text}")
        self._place_errors()

    # The wire

    def _send(self, *fields: str) -> None:
        self.outgoing += "|".join(fields).encode() + b"\n"

    def _quote(self, text: bytes) -> str:
        """The server's words, without the credentials that they may echo."""
        return printable(redact(text.decode(errors="backslashreplace"), self._credentials)[:MAX_QUOTED])
