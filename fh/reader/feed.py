"""One feed of a running instance."""

import time
from contextlib import suppress
from typing import Literal

import numpy as np

from fh.enums import State
from fh.errors import ReplayEnded
from fh.reader.attachment import RETRY_SECONDS, Attachment
from fh.reader.book import Book
from fh.reader.chain import Chains
from fh.reader.clock import ReplayClock
from fh.reader.cursor import Cursor
from fh.reader.symbols import nearest_symbol
from fh.reader.why import Why, explain_feed
from fh.units import printable


class Feed(Attachment):
    """From `market[name]`. It follows its writer through restarts, and into a new segment."""

    _chains: Chains | None = None

    def book(self, symbol: str | bytes, timeout: float | None = None) -> Book:
        """Raises KeyError for an unknown symbol, after waiting up to `timeout` seconds for it to appear."""
        symbol, deadline = printable(symbol), time.monotonic() + (timeout or 0)
        if self._clock is not None:
            self._play_until_listed(symbol, self._clock, timeout)
            deadline = 0
        while True:
            with suppress(KeyError):
                return Book(self, symbol)
            if time.monotonic() >= deadline:
                near = nearest_symbol(self._mapping.column("instruments", "symbol")[: self._mapping.count], symbol)
                hint = f"did you mean {near}?" if near else f"it has {len(self._symbols)} symbols so far"
                raise KeyError(f"{self.name} has no symbol {symbol}: {hint}")
            time.sleep(RETRY_SECONDS)

    def books(self) -> np.ndarray:
        """Every book's image. Row n is instrument n's; each row is consistent in itself."""
        mapping = self._numbering()
        return mapping.rows(mapping.images)

    def instruments(self) -> np.ndarray:
        """Row n describes instrument n."""
        mapping = self._numbering()
        return mapping.rows(mapping.instruments)

    def symbol(self, instrument: int) -> str:
        """The symbol of an instrument number, in the batch or array that this feed gave last."""
        mapping = self._naming()
        if not 0 <= instrument < mapping.count:
            raise KeyError(f"{self.name} has no instrument {instrument}")
        return mapping.symbol(instrument)

    def chain(self, *roots: str) -> np.ndarray:
        """The listed option series of these roots, with their quotes, by expiry, strike and right."""
        mapping = self._numbering()
        if self._chains is None or self._chains.mapping is not mapping:
            self._chains = Chains(mapping)
        return self._chains.read(roots)

    def events(self, start: Literal["now", "oldest"] = "now") -> Cursor:
        """A cursor on every message."""
        return Cursor(self, "events", start)

    def updates(self, start: Literal["now", "oldest"] = "now") -> Cursor:
        """A cursor on every book image."""
        return Cursor(self, "updates", start)

    @property
    def state(self) -> State:
        """LIVE when the feed has books, all are live, and every channel is receiving."""
        mapping = self._current()
        counters = mapping.segment.region("counters")[0]
        flowing = mapping.segment.region("channels")["flowing"][: counters["channels"]]
        if not mapping.alive or counters["books_stale"] or not (counters["books_live"] or counters["books_syncing"]):
            return State.STALE
        return State.SYNCING if counters["books_syncing"] or not flowing.all() else State.LIVE

    def why(self) -> Why | None:
        """The commonest reason that its books are not live, as it holds for one of them. None if the feed is live."""
        return None if self.state == State.LIVE else explain_feed(self._current())

    def __contains__(self, symbol: str | bytes) -> bool:
        self._current()
        return self._number(printable(symbol)) is not None

    def _play_until_listed(self, symbol: str, clock: ReplayClock, timeout: float | None) -> None:
        deadline = clock.deadline(timeout or 0)
        with suppress(ReplayEnded):
            while timeout is not None and symbol not in self and clock.advance(deadline):
                pass

    def __repr__(self) -> str:
        return f"<Feed {self.name}>"
