"""What a live reader at the origin saw, to hold the recording against. Records go to disk as digests."""

import time
import zlib
from array import array
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

import fh
from fh.accounts.entries import Entry, Row
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.records import NO_INSTRUMENT
from fh.sim.rithmic.broker.check import rows_of
from tools.soak.deployment import ACCOUNT, ACCOUNT_FEED

RINGS = ("events", "updates")
# An image has kind 0, and its state for a code. A row of zeros marks where the reader was lapped.
DIGEST = np.dtype(
    [("ts", "i8"), ("hash", "u8"), ("seq", "u8"), ("book", "u4"), ("kind", "u1"), ("code", "u1"), ("reason", "u1")]
)
WEIGHTS = np.random.default_rng(0).integers(2**63, size=1024, dtype="u8") * 2 + 1


class Checkpoint(NamedTuple):
    """The origin at the end of a round, when all is live and still."""

    ts: int
    books: dict[str, dict[str, list]]  # by feed and symbol
    account: Counter[int]  # the digests of its rows


class Transcript:
    def __init__(self, market: Market, folder: Path) -> None:
        self.checkpoints: list[Checkpoint] = []
        self.fills: Counter[int] = Counter()
        self.account_rows = array("q")
        self.account_blanks: list[range] = []  # in which it was not live, so that its changes came together afterwards
        self._market, self._folder = market, folder
        self._cursors = {(name, ring): getattr(feed, ring)("oldest") for name, feed in market.items() for ring in RINGS}
        self._account = market.accounts(ACCOUNT_FEED)[ACCOUNT]
        self._account_updates = self._account.updates(snapshot=True)
        self._account_is_live, self._account_ts = False, 0  # as of its last entry while live

    def read(self) -> None:
        for (name, ring), cursor in self._cursors.items():
            try:
                while len(batch := cursor.poll()):
                    self._append(name, ring, digests(self._market[name], batch))
            except fh.Overrun:
                self._append(name, ring, np.zeros(1, DIGEST))
        for entry in iter(partial(self._account_updates.get, 0), None):
            self._note(entry)

    def checkpoint(self, symbols: dict[str, list[str]]) -> None:
        """Raises NotLive."""
        ts = time.time_ns()
        books = {name: {each: contents(self._market[name], each) for each in symbols[name]} for name in symbols}
        self.checkpoints.append(Checkpoint(ts, books, Counter(map(digest_of, rows_of(self._account)))))

    def seen(self, name: str, ring: str) -> np.ndarray:
        return np.fromfile(self._path(name, ring), DIGEST)

    def _note(self, entry: Entry) -> None:
        if isinstance(entry, fh.Fill):
            self.fills[digest_of(entry)] += 1
        elif isinstance(entry, Row):
            self.account_rows.append(digest_of(entry))
        else:
            if entry.live and not self._account_is_live:
                self.account_blanks.append(range(self._account_ts, entry.ts_publish + 1))
            self._account_is_live = entry.live
        if self._account_is_live:
            self._account_ts = entry.ts_publish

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


def digest_of(entry: Entry) -> int:
    """Without its times, which a stream that catches up does not keep."""
    return hash((type(entry), replace(entry, ts_publish=0, ts_event=0)))


def book_digest(symbol: str) -> int:
    return zlib.crc32(symbol.encode())


def digests(feed: Feed, batch: np.ndarray) -> np.ndarray:
    """The hash is of every byte but the instrument's number and an image's state, which are a reader's own."""
    rows = np.zeros(len(batch), DIGEST)
    numbers, places = np.unique(batch["instrument"], return_inverse=True)
    books = [0 if number == NO_INSTRUMENT else book_digest(feed.symbol(number)) for number in numbers.tolist()]
    batch["instrument"] = rows["book"] = np.array(books, "u4")[places]
    rows["ts"], rows["seq"] = batch["ts_publish"], batch["seq"]
    if "kind" in batch.dtype.names:
        rows["kind"], rows["code"], rows["reason"] = batch["kind"], batch["code"], batch["properties"]
    else:
        rows["code"], batch["state"] = batch["state"], 0
    words = batch.view("u4").reshape(len(batch), -1)
    rows["hash"] = words @ WEIGHTS[: words.shape[1]]
    return rows
