"""A reader's attachment to one feed: the segment that is current, and the symbols that its numbers stand for."""

import time

from fh.enums import Reason
from fh.option_names import spellings
from fh.reader import reasons
from fh.reader.clock import ReplayClock
from fh.reader.mapping import Mapping
from fh.reader.symbols import FormerSymbols
from fh.units import printable
from ringbuf.segment import Segment

RETRY_SECONDS = 0.005
RETRY_NS = round(RETRY_SECONDS * 1e9)
REST_NS = 100_000_000  # for a feed that is closed or removed


class Attachment:
    """What books and cursors need of a Feed, which adds the public methods."""

    def __init__(self, name: str, segment: Segment, *, follows: bool = True, clock: ReplayClock | None = None) -> None:
        self.name = name
        self._clock = clock
        self._follows = follows
        self._next_look = 0  # for a new segment, while the writer is absent
        self._rest_until = 0  # cursors need not ask about an absent writer before this
        # Where the last batch or array came from, since its numbers are the ones to be named. Cursors share the list.
        self._polled: list[Mapping | FormerSymbols | None] = [None]
        self._enter(segment.for_reading())

    def _enter(self, segment: Segment) -> None:
        self._mapping = Mapping(segment)
        self._symbols: list[str] = []
        self._numbers: dict[str, int] = {}

    def _current(self) -> Mapping:
        mapping = self._mapping
        if mapping.closed:
            raise ValueError(f"the market that {self.name} came from is closed")
        if not mapping.alive and (now := time.monotonic_ns()) >= self._next_look:
            if self._follows and (replacement := mapping.segment.replacement()):
                self._enter(replacement)
                mapping.abandon()
                if self._polled[0] is mapping:
                    self._polled[0] = FormerSymbols(mapping)
            if mapping.segment.name:  # a private one costs no system call to look at
                is_off = reasons.standing(self._mapping).reason in (Reason.CLOSED, Reason.REMOVED)
                self._next_look, self._rest_until = now + RETRY_NS, now + (REST_NS if is_off else RETRY_NS)
        return self._mapping

    def _naming(self) -> Mapping | FormerSymbols:
        """What names the instrument numbers that the reader was last given."""
        current = self._current()
        return self._polled[0] or current

    def _numbering(self) -> Mapping:
        """`_current`, for a call that gives out its instrument numbers."""
        mapping = self._polled[0] = self._current()
        return mapping

    def _number(self, symbol: str) -> int | None:
        if symbol not in self._numbers:
            self._catch_up()
        return next((self._numbers[name] for name in (symbol, *spellings(symbol)) if name in self._numbers), None)

    def _catch_up(self) -> None:
        known = len(self._symbols)
        rows = self._mapping.rows(self._mapping.instruments, known)
        symbols = [printable(symbol) for symbol in rows["symbol"].tolist()]
        self._symbols[known:] = symbols
        self._numbers.update(zip(symbols, range(known, known + len(symbols)), strict=True))
