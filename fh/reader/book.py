"""A handle on one instrument's latest book and status."""

from typing import TYPE_CHECKING, Any

import numpy as np
from cython import NULL, bint, cast, p_void, pointer
from cython.cimports.fh.native_records import STATE_LIVE, ImageHead
from cython.cimports.fh.reader.arrays import PyArray_Scalar, import_array
from cython.cimports.fh.reader.floats import float_of
from cython.cimports.fh.reader.mapping import Mapping, is_beating
from cython.cimports.libc.stdint import int64_t, uint64_t
from cython.cimports.ringbuf.native import Bytes, address_of, fence_acquire, load_acquire
from cython.cimports.ringbuf.table import Table

from fh.enums import State
from fh.reader.attachment import Attachment
from fh.reader.whole_book import WholeBook
from fh.reader.why import Why, explain_book
from fh.units import to_text

import_array()
STATES = tuple(State)


class Top:
    """The best bid and ask at one moment. An empty side has size 0 and NO_PRICE."""

    if TYPE_CHECKING:
        bid_price: int
        bid_size: int
        ask_price: int
        ask_size: int
        seq: int
        ts_recv: int
        _state: int

    @property
    def state(self) -> State:
        return STATES[self._state]

    @property
    def live(self) -> bool:
        return self._state == STATE_LIVE

    @property
    def bid(self) -> float:
        """NaN for an empty side."""
        return float_of(self.bid_price)

    @property
    def ask(self) -> float:
        return float_of(self.ask_price)

    def __getstate__(self) -> tuple[int, ...]:
        return self.bid_price, self.bid_size, self.ask_price, self.ask_size, self.seq, self.ts_recv, self._state

    def __setstate__(self, fields: tuple[int, ...]) -> None:
        self.bid_price, self.bid_size, self.ask_price, self.ask_size, self.seq, self.ts_recv, self._state = fields

    def __reduce__(self) -> tuple[Any, ...]:
        return Top, (), self.__getstate__()

    def __eq__(self, other: object) -> bool:
        return self.__getstate__() == other.__getstate__() if isinstance(other, Top) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.__getstate__())

    def __repr__(self) -> str:
        bid, ask = to_text(self.bid_price), to_text(self.ask_price)
        return f"<Top {self.state.name}: {self.bid_size} at {bid}, {self.ask_size} at {ask}>"


class Book:
    """From `Feed.book`. Every read is a consistent copy, and says LIVE only while the writer is alive."""

    def __init__(self, feed: Attachment, symbol: str) -> None:
        self.symbol: str = symbol
        self._feed = feed
        self._whole_book: WholeBook | None = None
        if not self._follow():
            raise KeyError(symbol)

    @property
    def size_decimals(self) -> int:
        """Read each time, as a writer that is restarted with other settings keeps the segment."""
        return self._mapping.size_decimals(self.instrument)

    def top(self) -> Top:
        top: Top = Top.__new__(Top)
        if is_beating(self._mapping.heartbeat):
            version = load_acquire(self._version)
            self._fill(top, cast(Bytes, self._version + 1))
            fence_acquire()
            if version & 1 == 0 and load_acquire(self._version) == version:
                return top
        alive = self._is_alive()
        self._mapping.copy(self._mapping.images, self.instrument, self._scratch, alive)
        self._fill(top, self._scratch)
        return top

    def read(self) -> np.void:
        """The book's image: `depth` levels of each side, with its state, number and times."""
        alive = self._is_alive()
        return self._record(self._mapping.images, alive)

    def status(self) -> np.void:
        """The day's statistics, trading status, bands and imbalance."""
        alive = self._is_alive()
        return self._record(self._mapping.statuses, alive)

    def orders(self) -> np.ndarray:
        """Every resting order: bids then asks, best first, in queue order. Raises NotLive unless the book is live."""
        return self._whole().orders()

    def levels(self) -> np.ndarray:
        """Every level, however deep: bids then asks, best first. Raises NotLive unless the book is live."""
        return self._whole().levels()

    def queue_ahead(self, order_id: int) -> int:
        """The size that rests ahead of an order at its price. Raises NotLive, or KeyError if it does not rest."""
        return self._whole().queue_ahead(order_id)

    def why(self) -> Why | None:
        """Why the book is not live, and what is being done about it. None if it is live."""
        state = self.top().state
        return None if state == State.LIVE else explain_book(self._mapping, self.instrument, state)

    def __repr__(self) -> str:
        return f"<Book {self.symbol} of {self._feed.name}>"

    def _whole(self) -> WholeBook:
        self._is_alive()
        if self._whole_book is None:
            self._whole_book = WholeBook(self._mapping, self.instrument, f"{self.symbol} of {self._feed.name}")
        return self._whole_book

    def _is_alive(self) -> bint:
        if is_beating(self._mapping.heartbeat):
            return True
        self._follow()
        return is_beating(self._mapping.heartbeat)

    def _follow(self) -> bool:
        """Move to the feed's present segment, if the symbol is there."""
        mapping: Mapping = self._feed._current()
        number = None if mapping is self._mapping else self._feed._number(self.symbol)
        if number is None:
            return False
        self._scratch_memory = np.empty(max(mapping.images.record_bytes, mapping.statuses.record_bytes), np.uint8)
        self._scratch = address_of(self._scratch_memory)
        self._whole_book = None
        self._depth = mapping.images.dtype["bid_price"].shape[0]
        self.instrument: int = number
        self._version = cast(pointer[uint64_t], mapping.images.peek(self.instrument)) - 1
        self._mapping: Mapping = mapping
        return True

    def _fill(self, top: Top, image: Bytes) -> None:
        head = cast(pointer[ImageHead], image)
        levels = cast(pointer[int64_t], head + 1)
        top._state, top.seq, top.ts_recv = head.state, head.seq, head.ts_recv
        top.bid_price = levels[0]
        top.bid_size = levels[self._depth]
        top.ask_price = levels[2 * self._depth]
        top.ask_size = levels[3 * self._depth]

    def _record(self, table: Table, alive: bint) -> Any:
        self._mapping.copy(table, self.instrument, self._scratch, alive)
        return PyArray_Scalar(self._scratch, cast(p_void, table.dtype), NULL)
