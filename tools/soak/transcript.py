"""What a live reader at the origin saw of the books, to hold the recording against. Records go to disk as digests."""

import time
import zlib
from pathlib import Path

import numpy as np

import fh
from fh.enums import Kind
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.records import NO_INSTRUMENT

RINGS = ("events", "updates")
# An image has kind 0, and its state for a code. A row of zeros marks where the reader was lapped.
DIGEST = np.dtype(
    [("ts", "i8"), ("hash", "u8"), ("seq", "u8"), ("book", "u4"), ("kind", "u1"), ("code", "u1"), ("reason", "u1")]
)
WEIGHTS = np.random.default_rng(0).integers(2**63, size=1024, dtype="u8") * 2 + 1


class Transcript:
    def __init__(self, market: Market, folder: Path) -> None:
        self.checkpoints: dict[int, dict[str, dict[str, list]]] = {}  # the `contents`, by time, feed and symbol
        self._market, self._folder = market, folder
        self._cursors = {(name, ring): getattr(feed, ring)("oldest") for name, feed in market.items() for ring in RINGS}

    def read(self) -> None:
        for (name, ring), cursor in self._cursors.items():
            try:
                while len(batch := cursor.poll()):
                    self._append(name, ring, digests(self._market[name], batch))
            except fh.Overrun:
                self._append(name, ring, np.zeros(1, DIGEST))

    def checkpoint(self, symbols: dict[str, list[str]]) -> None:
        """For when the venues stand still. Raises NotLive."""
        ts = time.time_ns()
        books = {name: {each: contents(self._market[name], each) for each in symbols[name]} for name in symbols}
        self.read()
        self.checkpoints[ts] = books

    def seen(self, name: str, ring: str) -> np.ndarray:
        return np.fromfile(self._path(name, ring), DIGEST)

    def _append(self, name: str, ring: str, rows: np.ndarray) -> None:
        with self._path(name, ring).open("ab") as file:
            file.write(rows.tobytes())

    def _path(self, name: str, ring: str) -> Path:
        return self._folder / f"{name}.{ring}.seen"


def contents(feed: Feed, symbol: str) -> list:
    """A book's volume, and all that rests in it. Raises NotLive."""
    book, has_orders = feed.book(symbol), feed._current().segment.layout.facts["holds"] == "orders"
    resting = book.orders()[["side", "price", "size", "order_id"]] if has_orders else book.levels()
    return [int(book.status()["volume"]), *resting.tolist()]


def book_digest(symbol: str) -> int:
    return zlib.crc32(symbol.encode())


def digests(feed: Feed, batch: np.ndarray) -> np.ndarray:
    """The hash leaves out what may differ between readers: an instrument's number, and a book's state."""
    rows = np.zeros(len(batch), DIGEST)
    numbers, places = np.unique(batch["instrument"], return_inverse=True)
    books = [0 if number == NO_INSTRUMENT else book_digest(feed.symbol(number)) for number in numbers.tolist()]
    batch["instrument"] = rows["book"] = np.array(books, "u4")[places]
    rows["ts"], rows["seq"] = batch["ts_publish"], batch["seq"]
    if "kind" in batch.dtype.names:
        rows["kind"], rows["code"], rows["reason"] = batch["kind"], batch["code"], batch["properties"]
        is_state = batch["kind"] == Kind.STATE
        batch["code"][is_state] = batch["properties"][is_state] = 0
    else:
        rows["code"], batch["state"] = batch["state"], 0
    words = batch.view("u4").reshape(len(batch), -1)
    rows["hash"] = words @ WEIGHTS[: words.shape[1]]
    return rows
