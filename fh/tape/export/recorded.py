"""Rows straight from a recording's files."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

from fh.config.sources import SOURCES, settings_of
from fh.errors import Error
from fh.tape.export.query import Query, pa
from fh.tape.recording.columns import hole_columns
from fh.tape.recording.files import Part, find_parts
from fh.units import END_OF_TIME


class Recorded:
    def __init__(self, query: Query) -> None:
        self._query = query
        parts = find_parts(query.path, query.feed)
        first, end = _reach(parts, query)
        # A part more on each side shows a hole that reaches into the times, or a clock that was set back.
        self._parts = parts[max(first - 1, 0) : end + 1]
        facts = parts[first].facts
        self.name = facts.feed
        self.trade_side = facts.trade_side or (settings_of(facts.source).trade_side if facts.source in SOURCES else "")
        self.depth = max(part.facts.depth for part in parts[first:end])
        if (query.depth or 0) > self.depth:
            raise Error(f"{query.path} was recorded with fewer than {query.depth} levels")
        self.depth = query.depth or self.depth
        self.symbols: set[str] = set()  # as far as it has been read, and only if some are asked for

    def batches(self) -> Iterator[Any]:
        """With a hole wherever a part is cut off, or does not lead to the next."""
        stream, ts = self._query.stream, 0
        for number, (part, later) in enumerate(zip(self._parts, [*self._parts[1:], None], strict=True)):
            for batch in part.batches(stream):
                self._note_symbols(batch)
                ts = batch["ts_publish"][-1].as_py()
                yield batch
                self._query.on_progress((number + part.progress) / len(self._parts))
            if part.is_cut(stream) or (later is not None and later.facts.follows != part.stem.name):
                yield pa.record_batch(hole_columns(part.dtype(stream), ts, -1))
            for batch in part.batches("start") if self._query.symbols else ():
                self._note_symbols(batch)

    def _note_symbols(self, batch: Any) -> None:
        if self._query.symbols:
            self.symbols.update(batch["symbol"].drop_null().unique().to_pylist())


def _reach(parts: list[Part], query: Query) -> tuple[int, int]:
    """The first part that the times touch, and the one after the last."""
    if query.times == range(END_OF_TIME):
        return 0, len(parts)
    began: dict[int, int] = {}
    for number, part in enumerate(parts):
        if (batch := next(part.batches(query.stream), None)) is not None:
            began[number] = batch["ts_publish"][0].as_py()
    numbers, times = list(began), list(began.values())
    if not times or times != sorted(times):
        return 0, len(parts)
    before, after = bisect_left(times, query.times.start), bisect_left(times, query.times.stop)
    first = numbers[max(before - 1, 0)]
    return first, max(numbers[after] if after < len(times) else len(parts), first + 1)
