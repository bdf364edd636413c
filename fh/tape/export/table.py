"""A recording or a capture as a table: in memory, in batches, or in a Parquet or CSV file."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fh.config.settings import MAX_DEPTH
from fh.errors import Incomplete
from fh.extras import require
from fh.records import EVENT, image_dtype
from fh.tape.export import holes, trades
from fh.tape.export.columns import Style, readable
from fh.tape.export.output import is_csv, once_whole
from fh.tape.export.played import Played
from fh.tape.export.query import BATCH, Query, pa
from fh.tape.export.recorded import Recorded
from fh.tape.recording.columns import hole_columns
from fh.tape.recording.names import is_recording

log = logging.getLogger(__name__)

WHATS = ("events", "updates", "trades", "bars")


class Rows:
    """What a query asks for, and the holes in it. It can be gone through once."""

    def __init__(self, query: Query) -> None:
        if query.what not in WHATS:
            raise ValueError(f"what must be one of {', '.join(WHATS)}, not {query.what!r}")
        if query.depth is not None and not 1 <= query.depth <= MAX_DEPTH:
            raise ValueError(f"depth must be from 1 to {MAX_DEPTH}, not {query.depth}")
        self.query = query
        # A replay refuses several recordings, and a recording with a config.
        is_stored = len(query.paths) == 1 and query.config is None and is_recording(query.path)
        self.source = Recorded(query) if is_stored else Played(query)

    def __iter__(self) -> Iterator[Any]:
        batches = self.source.batches()
        if self.query.what in ("trades", "bars"):
            batches = holes.with_feed_gaps(batches, self.query)
        return self._shaped(_gathered(holes.select(batches, self.query)))

    def schema(self, style: Style) -> Any:
        dtype = image_dtype(self.source.depth) if self.query.what == "updates" else EVENT
        (sample,) = self._shaped(iter([pa.record_batch(hole_columns(dtype, 0, -1))]))
        return pa.record_batch(dict(readable(sample, self.source.depth, style))).schema

    def readable(self, style: Style) -> Iterator[Any]:
        schema, has_warned = self.schema(style), False
        for batch in self:
            columns = dict(readable(batch, self.source.depth, style))
            if len(columns) < len(schema) and not (has_warned or holes.is_hole(batch)):
                has_warned = True
                log.warning(
                    "part of %s has fewer than %d levels: the rest are null", self.query.path, self.source.depth
                )
            filled = [columns.get(field.name, pa.nulls(len(batch), field.type)) for field in schema]
            yield pa.record_batch(filled, schema=schema)

    def _shaped(self, batches: Iterator[Any]) -> Iterator[Any]:
        if self.query.what == "trades":
            return trades.trades(batches, self.source.trade_side)
        return trades.bars(batches) if self.query.what == "bars" else batches


def _gathered(batches: Iterator[Any]) -> Iterator[Any]:
    """A quiet feed is recorded a few rows at a time. A hole stays alone."""
    waiting: list[Any] = []
    rows = 0
    for batch in batches:
        if waiting and (
            rows >= BATCH or holes.is_hole(batch) or holes.is_hole(waiting[0]) or batch.schema != waiting[0].schema
        ):
            yield trades.joined(waiting)
            waiting, rows = [], 0
        waiting.append(batch)
        rows += len(batch)
    if waiting:
        yield trades.joined(waiting)


def read(query: Query, *, allow_holes: bool, floats: bool) -> Any:
    """A pyarrow.RecordBatchReader."""
    rows = Rows(query)
    style: Style = "floats" if floats else "decimals"

    def checked() -> Iterator[Any]:
        for batch in rows.readable(style):
            if holes.is_hole(batch) and not allow_holes:
                raise Incomplete(
                    f"{query.path} lacks {query.what} {holes.time_of(batch)}: choose other times, "
                    "or pass allow_holes=True for a row that marks each hole"
                )
            yield batch
        query.warn_of_unknown(rows.source.symbols)

    return pa.RecordBatchReader.from_batches(rows.schema(style), checked())


def export(query: Query, path: Path) -> int:
    """Returns the number of rows."""
    style: Style = "text" if is_csv(path) else "decimals"
    kind = (
        require("pyarrow.csv", "arrow").CSVWriter if is_csv(path) else require("pyarrow.parquet", "arrow").ParquetWriter
    )
    rows, count, marks = Rows(query), 0, []
    with once_whole(path) as partial, kind(str(partial), rows.schema(style)) as writer:
        for batch in rows.readable(style):
            writer.write_batch(batch)
            count += len(batch)
            marks += [holes.time_of(batch)] if holes.is_hole(batch) else []
        if count == len(marks):
            raise query.found_nothing(rows.source.symbols)
    query.warn_of_unknown(rows.source.symbols)
    holes.warn(marks, "a row whose `lost` is not 0 marks each")
    return count
