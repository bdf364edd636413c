"""The conversation with BO: a logon at the MDAS, then logon, instruments and subscriptions at an FLBS.

There is no unsubscribe, and a second snapshot could not be told from the updates around it. So a symbol is
subscribed at most once on a connection, and a book that needs a new snapshot gets it from a new connection.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from fh.bo import wire
from fh.bo.parser import Parser
from fh.bo.settings import BoFeed
from fh.bo.snapshots import Snapshots
from fh.book.publisher import Publisher
from fh.enums import Reason
from fh.records import PRICE_DECIMALS
from fh.retry.logins import Retry
from fh.session.connection import READ_BYTES
from fh.session.credentials import reveal
from fh.session.protocol import Endpoint, SessionError
from fh.session.reconnecting import ReconnectingSession
from fh.settings import Address
from fh.units import printable

M = TypeVar("M", bound=wire.Message)


class BoSession(ReconnectingSession):
    size_decimals = wire.SIZE_DECIMALS

    def __init__(self, settings: BoFeed, publisher: Publisher, wall_clock: Callable[[], int] = time.time_ns) -> None:
        super().__init__(publisher, settings, [Endpoint(settings.address)], settings.timeout)
        self._settings = settings
        self._wall_clock = wall_clock
        self._parser = Parser(settings, publisher, self)
        self._book_servers: list[Address] = []  # those yet to be tried; with none, it is the MDAS's turn
        self._catalog: dict[str, wire.Instrument] = {}
        self._enums: dict[int, int] = {}  # of the instruments that are subscribed
        self._snapshots = Snapshots(
            settings.snapshot_pause, settings.snapshot_limit, lambda book: self._parser.levels_seen(self._enums[book])
        )
        self._key = self._session_id = self._seq = 0
        self._logged_on = False  # at an FLBS
        self._more_to_read = False

    # The connection

    def idle_limit(self) -> float:
        return self._settings.idle_timeout

    def on_connect(self, now: float) -> None:
        settings = self._settings
        self._key = int(reveal(settings, "key"))
        if not self._book_servers:
            self._session_id = 0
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
        self.publisher.flush()

    def on_tick(self, now: float) -> None:
        self.now = now
        if now >= self.reconnect_at:
            self._log_out()
            raise SessionError(f"reconnecting for a new snapshot of {self.doubt}")
        if self._snapshots.waiting:
            self._finish_snapshots(now)
        self._more_to_read = False  # if there is more, it comes before the next tick

    def on_disconnect(self, error: SessionError) -> None:
        super().on_disconnect(error)
        if error.retry is not Retry.NOW:
            del self._book_servers[:1]
        self.endpoints = [Endpoint(self._book_servers[0] if self._book_servers else self._settings.address)]
        self._parser.reset()
        self._catalog.clear()
        self._enums.clear()
        self._snapshots.waiting.clear()
        self._logged_on = False

    def on_stop(self) -> None:
        self._log_out()

    # Subscriptions

    def subscribe(self, symbol: str) -> None:
        listing, instrument = self._catalog.get(symbol), self.books[symbol]
        if listing is None:
            self.refuse(symbol, "BO lists no such instrument")
        elif 0 < listing.tick < 10**-PRICE_DECIMALS:
            self.refuse(symbol, f"its tick of {listing.tick:g} is finer than a price can hold")
        elif self._parser.follow(listing, instrument):
            self._enums[instrument] = listing.symbol_enum
            self._snapshots.expect(instrument)
            self._send(wire.Subscribe(symbol_enum=listing.symbol_enum))
        else:
            self.on_doubt(instrument, Reason.RESUBSCRIBING, "its updates were already flowing")

    def unsubscribe(self, symbol: str) -> None:
        instrument = self.books[symbol]
        self._snapshots.waiting.pop(instrument, None)
        if instrument in self._enums:
            self._parser.ignore(self._enums.pop(instrument))

    def _finish_snapshots(self, now: float) -> None:
        up_to_date = not (self._more_to_read or self._parser.partial or self.outgoing)
        for instrument in self._snapshots.take_whole(now, up_to_date):
            self.publisher.set_live(instrument)
        self.publisher.flush()
        if not self._snapshots.waiting and not self.doubt:
            self.reconnect_backoff.reset()

    # From the parser

    def on_first_level(self, instrument: int) -> None:
        # If the book was taken for empty, this may be a late snapshot.
        self.publisher.set_syncing(instrument, Reason.STARTING)
        self._snapshots.start(instrument)

    def on_doubt(self, instrument: int, reason: Reason, why: str) -> None:
        self._snapshots.waiting.pop(instrument, None)
        super().on_doubt(instrument, reason, why)

    def on_control(self, data: bytes) -> None:
        if data.startswith(wire.Logon.LETTER):
            self._on_logon(self._unpack(wire.Logon, data))
        elif data.startswith(wire.InstrumentRequest.LETTER) and len(data) < wire.Instrument.length():
            if reject := self._unpack(wire.InstrumentRequest, data).reject:
                raise _refusal("the instrument request was refused", reject)
        elif self._logged_on:
            self._on_instrument(self._unpack(wire.Instrument, data))

    def _on_logon(self, reply: wire.Logon) -> None:
        if reply.logon_type == wire.LOG_OUT:
            self._logged_on = False
            raise _refusal("the server logged us out", reply.reject)
        if reply.status != wire.ACCEPTED:
            raise _refusal("the logon was refused", reply.reject)
        self._session_id = reply.session_id or self._session_id
        if not self._book_servers:
            self._book_servers = _book_servers(reply)
            raise SessionError("going on to the FLBS", Retry.NOW)
        if not self._logged_on:
            self._logged_on = True
            self._send(wire.InstrumentRequest())

    def _on_instrument(self, listing: wire.Instrument) -> None:
        symbol = printable(listing.symbol)
        known = self._catalog.get(symbol)
        if not self.established:
            self._catalog[symbol] = listing
            if listing.part in (wire.ONLY_PART, wire.LAST_PART):
                self.logged_in()
        elif known is None and all(other.symbol_enum != listing.symbol_enum for other in self._catalog.values()):
            self._catalog[symbol] = listing
            if symbol in self.books:
                self.resubscribe(symbol)
        elif known is None or known.symbol_enum != listing.symbol_enum:
            raise SessionError(f"symbol enum {listing.symbol_enum} has changed its meaning to {symbol}")

    # The wire

    def _log_out(self) -> None:
        if self._logged_on:
            self._send(wire.Logon(logon_type=wire.LOG_OUT, user=self._settings.user.encode()))
            self._logged_on = False
            self._book_servers.clear()  # the trading session is over, and only the MDAS gives another

    def _send(self, message: wire.Logon | wire.InstrumentRequest | wire.Subscribe) -> None:
        self._seq += 1
        message.account, message.key, message.session_id = self._settings.account, self._key, self._session_id
        message.seq, message.sent = self._seq, self._wall_clock()
        self.outgoing += message.pack(self._settings.byte_order)

    def _unpack(self, kind: type[M], data: bytes) -> M:
        if len(data) < kind.length():
            self.publisher.count("malformed")
            raise SessionError(f"a message of type {data[:1].decode()} has {len(data)} bytes, not {kind.length()}")
        return kind.unpack(data, self._settings.byte_order)


def _refusal(what: str, reject: int) -> SessionError:
    reason, retry = wire.REJECTS.get(reject, ("the reason is not a documented one", Retry.SOON))
    return SessionError(f"{what}: {reason} (code {reject})" if reject else what, retry)


def _book_servers(reply: wire.Logon) -> list[Address]:
    named = [printable(reply.primary), printable(reply.secondary)]
    addresses = []
    for text in named:
        with suppress(ValueError):
            addresses.append(Address.parse(text))
    if not addresses:
        raise SessionError(f"the logon reply names no FLBS as ip:port: it has {named}")
    return addresses
