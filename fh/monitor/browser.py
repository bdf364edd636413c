"""Finds one's way among a feed's books. It works on the segment's columns, as a million symbols are slow to index."""

import numpy as np

from fh.enums import Reason, State
from fh.option_names import spellings
from fh.reader import reasons
from fh.reader.feed import Feed
from fh.reader.mapping import Mapping

NONE = np.empty(0, np.int64)


class Browser:
    """It has two lists of instruments, each in order, and one chosen book."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self.query = ""
        self.found = self.not_live = NONE
        self._searched = 0  # how many instruments `found` was made from
        self.is_among_not_live = False
        self.mapping, self.chosen = feed._current(), 0
        self._awaited = ""  # the chosen symbol, until the feed's new segment lists it
        self.refresh()

    def refresh(self) -> None:
        if (mapping := self.feed._current()) is not self.mapping:
            if self._searched and not self._awaited:
                self._awaited = self.mapping.symbol(self.chosen)
            self.mapping, self.found, self.chosen, self._searched = mapping, NONE, 0, 0
        if (count := mapping.count) > self._searched:
            new = _matching(self._symbols(), self.query, np.arange(self._searched, count))
            self.found, self._searched = np.concatenate([self.found, new]), count
            if self._awaited and self.choose(self._awaited):
                self._awaited = ""
        self.not_live = _not_live(mapping, count)

    def choose(self, symbol: str) -> bool:
        """Returns whether there is such a book."""
        for spelling in spellings(symbol):
            if len(same := np.flatnonzero(self._symbols() == _encoded(spelling))):
                self.chosen = int(same[0])
                return True
        return False

    def search(self, query: str) -> None:
        """Find the symbols that hold each word, and choose the likeliest."""
        among = self.found if query.startswith(self.query) else np.arange(self._searched)
        self.query, self.found, self.is_among_not_live = query, _matching(self._symbols(), query, among), False
        if query.strip() and len(self.found):
            symbols, word = self._symbols()[self.found], _encoded(query.split()[0].upper())
            self._awaited = ""
            self.chosen = int(self.found[np.argmax(np.strings.startswith(symbols, word) * 1 + (symbols == word))])

    def move(self, rows: int) -> None:
        books = self.not_live if self.is_among_not_live else self.found
        if len(books):
            self._awaited = ""
            place = int(np.searchsorted(books, self.chosen))
            is_between = place == len(books) or books[place] != self.chosen
            self.chosen = int(books[min(max(place + rows - (is_between and rows > 0), 0), len(books) - 1)])

    def page(self, books: np.ndarray, rows: int) -> np.ndarray:
        """The part of a list that is nearest to the chosen book."""
        first = min(int(np.searchsorted(books, self.chosen)) - rows // 2, len(books) - rows)
        return books[max(first, 0) :][:rows]

    def _symbols(self) -> np.ndarray:
        return self.mapping.column("instruments", "symbol")[: self.mapping.count]


def _matching(symbols: np.ndarray, query: str, among: np.ndarray) -> np.ndarray:
    """A word is looked for as it was typed, and in capitals."""
    for word in query.split():
        chosen = symbols if len(among) == len(symbols) else symbols[among]
        among = among[np.any([np.strings.find(chosen, _encoded(each)) >= 0 for each in {word, word.upper()}], axis=0)]
    return among


def _not_live(mapping: Mapping, count: int) -> np.ndarray:
    """Those that `reasons.counts` counts."""
    if not reasons.counts(mapping):
        return NONE
    if not mapping.alive:
        return np.flatnonzero(mapping.column("instruments", "listed")[:count])
    books = np.flatnonzero(mapping.column("status", "state")[:count] != State.LIVE)
    is_counted = mapping.column("instruments", "listed")[books] != 0
    if "reasons" in mapping.segment.layout.regions:
        is_counted |= mapping.segment.region("reasons")["word"][books] & reasons.REASON_BITS == Reason.REFUSED
    return books[is_counted]


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")
