"""A recording or a capture as a file in Databento's DBN."""

import logging
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import nullcontext
from datetime import date, timedelta
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import zstandard

from fh.enums import GapOrigin, Kind
from fh.errors import Error
from fh.reader import restate
from fh.reader.snapshot import Snapshotter
from fh.tape.export import holes
from fh.tape.export.dbn_orders import Orders
from fh.tape.export.dbn_records import VERSION, Encoder, dbn, of_images, of_trades
from fh.tape.export.output import once_whole
from fh.tape.export.played import Played
from fh.tape.export.query import Query
from fh.tape.export.table import Rows
from fh.units import END_OF_TIME, EPOCH

log = logging.getLogger(__name__)

DATASET_LENGTH = 15
MARKED = "the records that follow have F_MAYBE_BAD_BOOK"


def export(query: Query, path: Path, *, with_sequence: bool) -> int:
    """Returns the number of records."""
    if query.what == "bars":
        raise Error("DBN is written for events, updates and trades: write bars as Parquet or CSV")
    if query.what == "trades":
        rows = Rows(query)
        source, encoder = rows.source, Encoder("trades", query.times.start, with_sequence=with_sequence)
        arrays = _trades(rows, encoder)
    else:
        source = Played(query, seeks=True)
        encoder = Encoder(_schema(source, query), query.times.start, with_sequence=with_sequence)
        arrays = (_orders if query.what == "events" else _levels)(source, query, encoder)
    count = first = last = 0
    # The metadata comes first in the file, but its symbols and times are known only at the end.
    with once_whole(path) as partial, tempfile.TemporaryFile(dir=partial.parent) as body:
        for records in arrays:
            body.write(records.view(np.uint8).data)
            count += len(records)
            first, last = first or int(records["ts_recv"][0]), int(records["ts_recv"][-1])
        if not count:
            raise query.found_nothing(source.symbols)
        end = last + 1 if query.times.stop == END_OF_TIME else max(last + 1, query.times.stop)
        head = _metadata(source.name, encoder, range(query.times.start or first, end))
        body.seek(0)
        with partial.open("wb") as file:
            packs = path.suffix.lower() == ".zst"
            with (
                zstandard.ZstdCompressor(write_checksum=True).stream_writer(file) if packs else nullcontext(file) as out
            ):
                out.write(head)
                shutil.copyfileobj(body, out)
    query.warn_of_unknown(source.symbols)
    return count


def _schema(played: Played, query: Query) -> str:
    if query.what == "updates":
        if 1 < played.depth < 10:  # in MBP-10, the levels that we lack would pass for empty ones
            log.warning("%s has %d levels, too few for MBP-10, so this is MBP-1", played.name, played.depth)
        return "mbp-10" if played.depth >= 10 else "mbp-1"
    holds = played.facts.get("holds")
    if holds != "orders":
        why = "is a feed of prices, not of orders" if holds else "was recorded without its resting orders"
        raise Error(f"{played.name} {why}, so DBN's MBO cannot hold it: give --what updates or --what trades")
    return "mbo"


def _trades(rows: Rows, encoder: Encoder) -> Iterator[np.ndarray]:
    marks: list[str] = []
    follows_hole = False
    for batch in rows:
        if holes.is_hole(batch):
            marks.append(holes.time_of(batch))
        else:
            records = of_trades(encoder, batch)
            records["flags"][0] |= dbn.F_MAYBE_BAD_BOOK * follows_hole
            yield records
        follows_hole = holes.is_hole(batch)
    holes.warn(marks, "the next trade has F_MAYBE_BAD_BOOK")


def _orders(played: Played, query: Query, encoder: Encoder) -> Iterator[np.ndarray]:
    mapping = played.feed._current()
    snapshot = Snapshotter(mapping, played.name).take(lambda count: np.ones(count, bool))
    assert snapshot is not None  # a replay's writer never dies
    opening = restate.as_events(snapshot, played.facts, played.market.now)
    orders = Orders(encoder, played.trade_side, mapping.segment.layout.regions["books"].count)
    for batch, is_opening in _wanted(played, query, opening):
        if (records := orders.records(batch, is_opening=is_opening)) is not None:
            yield records
    if orders.misplaced:
        log.warning(
            "%d orders kept their place as they grew or moved, and DBN sends them to the back", orders.misplaced
        )


def _levels(played: Played, query: Query, encoder: Encoder) -> Iterator[np.ndarray]:
    images = played.feed.books()
    images["ts_publish"] = played.market.now
    for batch, is_opening in _wanted(played, query, iter([images])):
        yield of_images(encoder, batch, is_snapshot=is_opening)


def _wanted(played: Played, query: Query, opening: Iterator[np.ndarray]) -> Iterator[tuple[Any, bool]]:
    """The wanted books as they open, and then their rows. Each batch comes with whether it is of the opening."""
    marks: list[str] = []
    for batch in map(played.named, opening):
        if (is_wanted := query.has_symbol(batch)).any():
            yield batch.filter(is_wanted), True
    for batch in played.batches():
        if query.what == "events":
            is_gap = (batch["kind"].to_numpy() == Kind.GAP) & (batch["code"].to_numpy() != GapOrigin.BARS)
            marks += [holes.time_of(batch[row:]) for row in np.flatnonzero(is_gap).tolist()]
        if (is_wanted := query.has_symbol(batch) & batch["symbol"].is_valid().to_numpy(zero_copy_only=False)).any():
            yield batch.filter(is_wanted), False
    holes.warn(marks, MARKED)


def _metadata(feed: str, encoder: Encoder, times: range) -> bytes:
    days = {"start_date": _day(times.start), "end_date": _day(times.stop - 1) + timedelta(days=1)}
    mappings = [
        SimpleNamespace(raw_symbol=symbol, intervals=[SimpleNamespace(symbol=str(number), **days)])
        for symbol, number in encoder.ids.items()
    ]
    try:
        return dbn.Metadata(
            dataset=feed.upper()[:DATASET_LENGTH],
            schema=dbn.Schema(encoder.schema),
            start=times.start,
            end=times.stop,
            stype_in=dbn.SType.RAW_SYMBOL,
            stype_out=dbn.SType.INSTRUMENT_ID,
            symbols=list(encoder.ids),
            mappings=mappings,
            version=VERSION,
        ).encode()
    except dbn.DBNError as error:
        raise Error(f"DBN cannot hold the name of a symbol or of the feed: {error}") from None


def _day(ts: int) -> date:
    return (EPOCH + timedelta(microseconds=ts // 1000)).date()
