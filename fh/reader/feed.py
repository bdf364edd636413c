"""One feed of a running instance."""

import difflib
import time
from contextlib import suppress
from typing import Literal

import numpy as np

from fh.enums import State
from fh.option_names import spellings
from fh.reader.book import Book
from fh.reader.cursor import Cursor
from fh.reader.mapping import Mapping
from fh.units import printable
from ringbuf.segment import Segment

RETRY_SECONDS = 0.005
MAX_SUGGESTED_FROM = 50_000


class Feed:
    """From `market[name]`. It follows its writer through restarts, and into a new segment."""

    def __init__(self, name: str, segment: Segment, *, follows: bool = True) -> None:
        self.name = name
        self._follows = follows
        self._looked_at = 0.0
        self._enter(segment.for_reading())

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
        """LIVE when the feed has books, all are live, and every channel is heard."""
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

    def _enter(self, segment: Segment) -> None:
        self._mapping = Mapping(segment)
        self._symbols: list[str] = []
        self._decimals = bytearray()
        self._numbers: dict[str, int] = {}

    def _current(self) -> Mapping:
        mapping = self._mapping
        if mapping.closed:
            raise ValueError(f"the market that {self.name} came from is closed")
        if not mapping.alive and (time.monotonic() - self._looked_at > RETRY_SECONDS or not mapping.segment.name):
            self._looked_at = time.monotonic()
            if self._follows and (replacement := mapping.segment.replacement()):
                self._enter(replacement)
                mapping.abandon()
        return self._mapping

    def _number(self, symbol: str) -> int | None:
        if symbol not in self._numbers:
            self._catch_up()
        return next((self._numbers[name] for name in (symbol, *spellings(symbol)) if name in self._numbers), None)

    def _catch_up(self) -> None:
        known = len(self._symbols)
        rows = self._mapping.rows(self._mapping.instruments, known)
        symbols = [printable(symbol) for symbol in rows["symbol"].tolist()]
        self._decimals[known:] = rows["size_decimals"].tobytes()
        self._symbols[known:] = symbols
        self._numbers.update(zip(symbols, range(known, known + len(symbols)), strict=True))
