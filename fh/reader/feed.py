"""One feed of a running instance."""

import difflib
import time
from contextlib import suppress
from typing import Literal

import numpy as np

from fh.enums import State
from fh.reader.attachment import RETRY_SECONDS, Attachment
from fh.reader.book import Book
from fh.reader.cursor import Cursor

MAX_SUGGESTED_FROM = 50_000


class Feed(Attachment):
    """From `market[name]`. It follows its writer through restarts, and into a new segment."""

    def book(self, symbol: str, timeout: float | None = None) -> Book:
        """Raises KeyError for an unknown symbol, after waiting up to `timeout` seconds for it to appear."""
        deadline = time.monotonic() + (timeout or 0)
        while True:
            with suppress(KeyError):
                return Book(self, symbol)
            if time.monotonic() >= deadline:
                near = difflib.get_close_matches(symbol.upper(), self._symbols[:MAX_SUGGESTED_FROM], 1)
                hint = f"did you mean {near[0]}?" if near else f"it has {len(self._symbols)} symbols so far"
                raise KeyError(f"{self.name} has no symbol {symbol}: {hint}")
            time.sleep(RETRY_SECONDS)

    def books(self) -> np.ndarray:
        """Every book's image. Row n is instrument n's; each row is consistent in itself."""
        mapping = self._current()
        return mapping.rows(mapping.images)

    def instruments(self) -> np.ndarray:
        """Row n describes instrument n."""
        mapping = self._current()
        return mapping.rows(mapping.instruments)

    def symbol(self, instrument: int) -> str:
        """The symbol that an instrument number in a record stands for."""
        self._current()
        if instrument >= len(self._symbols):
            self._catch_up()
        if not 0 <= instrument < len(self._symbols):
            raise KeyError(f"{self.name} has no instrument {instrument}")
        return self._symbols[instrument]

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

    def __contains__(self, symbol: str) -> bool:
        self._current()
        return self._number(symbol) is not None

    def __repr__(self) -> str:
        return f"<Feed {self.name}>"
