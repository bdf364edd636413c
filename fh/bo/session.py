"""The conversation with BO: a logon at the MDAS, then logon, instruments and subscriptions at an FLBS.

There is no unsubscribe, and a second snapshot could not be told from the updates around it. So a symbol is
subscribed at most once on a connection, and a book that needs a new snapshot gets it from a new connection.
"""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from fh.bo import wire
from fh.bo.catalog import Catalog
from fh.bo.parser import Parser
from fh.bo.route import Route
from fh.bo.settings import BoFeed
from fh.bo.snapshots import Snapshots
from fh.book.publisher import Publisher
from fh.enums import Reason, Side
from fh.records import PRICE_DECIMALS
from fh.session.connection import READ_BYTES
from fh.session.credentials import reveal
from fh.session.protocol import SessionError
from fh.session.reconnecting import ReconnectingSession
from fh.session.retry.logins import Retry

M = TypeVar("M", bound=wire.Message)

LIST_SECONDS = 10.0  # the least time between requests for the list, on account of symbols that it lacked
MAX_UNFIT_LEVELS = 1000  # in one book


class BoSession(ReconnectingSession):
    size_decimals = wire.SIZE_DECIMALS

    def __init__(self, settings: BoFeed, publisher: Publisher, wall_clock: Callable[[], int] = time.time_ns) -> None:
        super().__init__(publisher, settings, [], settings.timeout, settings.idle_timeout)
        self._route = Route(settings.address, self.endpoints)
        self._settings = settings
        self._wall_clock = wall_clock
        self._parser = Parser(settings, publisher, self)
        self._catalog = Catalog()
        self._snapshots = Snapshots(
            settings.snapshot_pause, settings.snapshot_limit, lambda book: self._parser.progress(self._enums[book])
        )
        # By instrument, and for one connection
        self._enums: dict[int, int] = {}  # of those that are subscribed
        self._maybe_empty: dict[int, int] = {}  # the request for the list whose reply will prove it
        self._unfit_levels: dict[int, set[tuple[int, float]]] = {}  # the side and price of each

        self._key = self._session_id = self._seq = 0
        self._listed_at = 0.0
        self._has_worked = False
        self._logged_on = False  # at an FLBS
        self._logged_out = False
        self._more_to_read = False

    # The connection

    def idle_limit(self) -> float:
        return self._settings.idle_timeout

    def on_connect(self, now: float) -> None:
        settings = self._settings
        self._key = int(reveal(settings, "key"))
        self._send(wire.Logon(user=settings.user.encode(), two_factor=reveal(settings, "two_factor").encode()))

    def on_data(self, data: bytes, ts_recv: int, now: float) -> None:
        self.now = now
        self._more_to_read = len(data) >= READ_BYTES
        self.publisher.begin(ts_recv)
        try:
            self._parser.feed(data)
        except SessionError:
            self._log_out()
            raise
        if sent := self._parser.last_update_ts:
            self.delay.sample(ts_recv - sent, int(now * 1e9))
        self.publisher.flush()

    def on_tick(self, now: float) -> None:
        try:
            super().on_tick(now)
        except SessionError:
            self._log_out()
            raise
        if self._snapshots.waiting:
            self._finish_snapshots(now)
        self._more_to_read = False  # if there is more, it comes before the next tick

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        self._route.after_disconnect(has_failed=error.retry is not Retry.NOW, has_logged_out=self._logged_out)
        self._parser.reset()
        self._catalog = Catalog()
        for held in (self._enums, self._maybe_empty, self._unfit_levels, self._snapshots.waiting):
            held.clear()
        self._logged_on = self._logged_out = False

    def on_stop(self) -> None:
        self._log_out()

    @property
    def is_timing_snapshots(self) -> bool:
        """While it is, only turns that follow each other closely count as time."""
        return bool(self._snapshots.waiting)

    # Subscriptions

    def send_subscription(self, symbol: str) -> bool:
        listing, instrument = self._catalog.listings.get(symbol), self.books[symbol]
        if listing is None:
            self.refuse(symbol, "BO lists no such instrument")
        elif _is_too_fine(listing):
            self.refuse(symbol, f"its tick of {listing.tick:g} is finer than a price can hold")
        elif self._parser.follow(listing, instrument):
            self._enums[instrument] = listing.symbol_enum
            self._snapshots.expect(instrument)
            self._send(wire.Subscribe(symbol_enum=listing.symbol_enum))
            return True
        else:
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "its updates were already flowing")
        return False

    def unsubscribe(self, symbol: str) -> None:
        super().unsubscribe(symbol)
        self.window.close(symbol, self.now)
        instrument = self.books[symbol]
        self._forget_book(instrument)
        if instrument in self._enums:
            self._parser.ignore(self._enums.pop(instrument))

    def retry(self, symbol: str) -> None:
        """BO need not announce a new instrument."""
        if not self._enums:
            self.leave_if_useless()
        self.refused.add(symbol, self.now)
        if self.now - self._listed_at >= LIST_SECONDS:
            self._request_list()

    def on_timeout(self, symbol: str) -> None:
        self.publisher.states.set_stale(self.books[symbol], Reason.NO_DATA)
        self.publisher.states.set_syncing(self.books[symbol], Reason.NO_DATA)
        self.report(symbol, f"{symbol}: the server has sent no book")

    def _finish_snapshots(self, now: float) -> None:
        """A book with no level may just be delayed. It is empty only if the server answers a later request first."""
        up_to_date = not (self._more_to_read or self._parser.partial or self.outgoing)
        proof = self._catalog.requests + 1
        for instrument in self._snapshots.take_finished(now, up_to_date):
            if self._parser.progress(self._enums[instrument])[0]:
                self.publisher.states.set_live(instrument)
            else:
                self._maybe_empty[instrument] = proof
                if self._catalog.requests < proof:
                    self._request_list()
        self.publisher.flush()

    def _note_answer(self, instrument: int) -> None:
        symbol = self.symbol_of(instrument)
        self._maybe_empty.pop(instrument, None)
        self.report(symbol, None)
        self.window.close(symbol, self.now)
        self.fill_window()

    def _forget_book(self, instrument: int) -> None:
        for held in (self._snapshots.waiting, self._maybe_empty, self._unfit_levels):
            held.pop(instrument, None)

    # From the parser

    def on_first_level(self, instrument: int) -> None:
        # If the book was taken for empty, this may be a late snapshot.
        self.publisher.states.set_syncing(instrument, Reason.STARTING)
        self._snapshots.start(instrument)
        self._note_answer(instrument)

    def on_unfit_level(self, instrument: int, side: int, price: float, exists: bool) -> None:
        levels = self._unfit_levels.setdefault(instrument, set())
        (levels.add if exists else levels.discard)((side, price))
        if math.isnan(price):
            self.on_doubt(instrument, Reason.MALFORMED, "a level's price is not a number")
        elif len(levels) > MAX_UNFIT_LEVELS:
            self.on_doubt(instrument, Reason.PRICE_OUT_OF_RANGE, f"over {MAX_UNFIT_LEVELS} prices do not fit")
        else:
            far_asks = sum(side == Side.ASK and price > 0 for side, price in levels)
            self.publisher.states.set_unfit_levels(instrument, len(levels) > far_asks, far_asks > 0)

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        self._forget_book(instrument)
        super().on_doubt(instrument, reason, why)

    def on_control(self, data: bytes) -> None:
        if data.startswith(wire.Logon.LETTER):
            self._on_logon(self._unpack(wire.Logon, data))
        elif data.startswith(wire.InstrumentRequest.LETTER) and len(data) < wire.Instrument.length():
            if reject := self._unpack(wire.InstrumentRequest, data).reject:
                if not self.established:
                    raise self._refusal("the instrument request was refused", reject, Reason.LOGIN_REFUSED)
                self._on_list_end()  # the books that we have are none the worse
        elif self._logged_on:
            self._on_instrument(self._unpack(wire.Instrument, data))

    def _on_logon(self, reply: wire.Logon) -> None:
        if reply.logon_type == wire.LOG_OUT:
            self._logged_on = False
            reason = Reason.DISCONNECTED if reply.reject else Reason.SOURCE_ENDED
            raise self._refusal("the server logged us out", reply.reject, reason)
        if reply.status != wire.ACCEPTED:
            raise self._refusal("the logon was refused", reply.reject, Reason.LOGIN_REFUSED)
        self._has_worked = True
        self._session_id = reply.session_id or self._session_id
        if self._route.is_at_mdas:
            self._route.redirect(reply)
            raise SessionError("going on to the FLBS", Retry.NOW)
        if not self._logged_on:
            self._logged_on = True
            self._request_list()

    def _on_instrument(self, listing: wire.Instrument) -> None:
        for symbol, before in self._catalog.put(listing).items():
            if self.established and symbol in self.books:
                self._on_listing_changed(symbol, before)
        if listing.part in (wire.ONLY_PART, wire.LAST_PART):
            self._on_list_end()

    def _on_listing_changed(self, symbol: str, before: wire.Instrument | None) -> None:
        listing, instrument = self._catalog.listings.get(symbol), self.books[symbol]
        if instrument not in self._enums:
            if symbol in self.refused:
                self.resubscribe(symbol)
        elif listing and before and listing.symbol_enum == before.symbol_enum and not _is_too_fine(listing):
            self._parser.describe(listing, instrument)
        else:  # renumbered, or no longer to be had
            self.unsubscribe(symbol)
            self.resubscribe(symbol)

    def _on_list_end(self) -> None:
        self._catalog.note_reply()
        if not self.established:
            self.logged_in()
        for instrument in [book for book, proof in self._maybe_empty.items() if proof <= self._catalog.replies]:
            self.publisher.states.set_live(instrument)
            self._note_answer(instrument)

    def _refusal(self, what: str, reject: int, reason: Reason) -> SessionError:
        cause, retry = wire.REJECTS.get(reject, ("the reason is not a documented one", Retry.SOON))
        if self._has_worked and retry in (Retry.CREDENTIALS, Retry.MAYBE_CREDENTIALS):
            retry = Retry.LATER  # the policy knows only of logons at an FLBS, and the MDAS's count too
        return SessionError(f"{what}: {cause} (code {reject})" if reject else what, retry, reason)

    # The wire

    def _request_list(self) -> None:
        self._catalog.requests += 1
        self._listed_at = self.now
        self._send(wire.InstrumentRequest())

    def _log_out(self) -> None:
        if self._logged_on:
            self._send(wire.Logon(logon_type=wire.LOG_OUT, user=self._settings.user.encode()))
            self._logged_on, self._logged_out = False, True

    def _send(self, message: wire.Logon | wire.InstrumentRequest | wire.Subscribe) -> None:
        self._seq += 1
        message.account, message.key = self._settings.account, self._key
        message.session_id = 0 if self._route.is_at_mdas else self._session_id
        message.seq, message.sent = self._seq, self._wall_clock()
        self.outgoing += message.pack(self._settings.byte_order)

    def _unpack(self, kind: type[M], data: bytes) -> M:
        if len(data) < kind.length():
            self.publisher.count("malformed")
            text = f"a message of type {data[:1].decode()} has {len(data)} bytes, not {kind.length()}"
            raise SessionError(text, reason=Reason.MALFORMED)
        return kind.unpack(data, self._settings.byte_order)


def _is_too_fine(listing: wire.Instrument) -> bool:
    return bool(0 < listing.tick < 10**-PRICE_DECIMALS)
