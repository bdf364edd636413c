"""Rows from a replay, which is how a capture is read, and how anything that needs a book at some time is."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fh.errors import Error
from fh.tape.export.query import BATCH, Query, pa
from fh.tape.recording.columns import to_columns
from fh.tape.replay.market import Replay
from fh.tape.replay.sources import open_sources
from fh.units import printable


class Played:
    def __init__(self, query: Query, *, seeks: bool = False) -> None:
        """If it `seeks`, it stands at the query's start, with the books as they were. Otherwise it gives all rows."""
        self._query, self._seeks = query, seeks
        span = query.times if seeks else range(query.times.stop)
        sources = open_sources(query.paths, query.config, query.feed, query.depth, span)
        if len(sources) > 1:
            raise Error(f"{query.path} holds {', '.join(source.feed for source in sources)}: say which feed")
        (self._source,) = sources
        self.market = Replay(sources, span, begins=seeks)
        (self.feed,) = self.market.values()
        self.name = self.feed.name
        self.facts = self.feed._current().segment.layout.facts
        self.depth: int = self.facts["depth"]
        self.trade_side: str = self.facts.get("trade_side", "")
        self.symbols: list[str] = []

    def batches(self) -> Iterator[Any]:
        """Records that were published together are in one batch."""
        with self.market:
            cursor, is_playing = getattr(self.feed, self._query.stream)("now" if self._seeks else "oldest"), True
            mapping = self.feed._current()
            if not self._seeks:
                self.market._begin()
            while is_playing:
                is_playing = self.market._play(BATCH)
                if self.feed._current() is not mapping:  # whose numbers `symbols` and a DBN file's ids are
                    raise Error(
                        f"the days of {self._query.path} have more symbols between them than max_instruments has "
                        "room for: raise it in a --config, or take one day's capture at a time"
                    )
                if polled := [cursor.poll().view(np.uint8) for _ in iter(lambda: cursor.backlog, 0)]:
                    yield self.named(np.concatenate(polled).view(cursor.dtype))
                self._query.on_progress(self._source.progress)
            self._learn_symbols()

    def named(self, records: np.ndarray) -> Any:
        """In a recording's columns."""
        self._learn_symbols()
        numbers = np.minimum(records["instrument"], len(self.symbols))  # past the last is NO_INSTRUMENT
        names = {"symbol": self._names.take(numbers), "size_decimals": self._decimals[numbers]}
        return pa.record_batch(names | to_columns(records) | {"lost": np.zeros(len(records), np.int64)})

    def _learn_symbols(self) -> None:
        if self.feed._current().count > len(self.symbols) or not self.symbols:
            rows = self.feed.instruments()
            self.symbols += map(printable, rows["symbol"][len(self.symbols) :].tolist())
            self._names = pa.array([*self.symbols, None], pa.string())
            self._decimals = np.append(rows["size_decimals"], np.uint8(0))
