"""Finds where rows are missing, and keeps those places when rows are chosen."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

from fh.enums import GapOrigin, Kind, Reason, SystemEvent
from fh.records import EVENT
from fh.tape.export.query import Query, pa
from fh.tape.recording.columns import hole_columns

log = logging.getLogger(__name__)

OFFLINE = (Reason.DISCONNECTED, Reason.LOGIN_REFUSED, Reason.RESUBSCRIBING)


def is_hole(batch: Any) -> bool:
    return bool(batch["lost"][0].as_py())


def time_of(hole: Any) -> str:
    ts = hole["ts_publish"][0].cast(pa.int64()).as_py()
    return f"after {np.datetime64(ts, 'ns')}Z" if ts else "at its start"


def warn(times: list[str], how_marked: str) -> None:
    if times:
        log.warning("data is missing in %d place(s), the first %s: %s", len(times), times[0], how_marked)


def with_feed_gaps(batches: Iterator[Any], query: Query) -> Iterator[Any]:
    """Adds a hole before each event which says that the feed itself missed something.

    A book heals from a snapshot, but the trades and bars that it missed are never sent again.
    """
    offline: set[str] = set()
    ts = 0
    for whole in batches:
        if is_hole(whole):
            yield whole
            continue
        published = whole["ts_publish"].to_numpy()
        # The batch is cut where the times begin, since a session may be down at that moment.
        begins = int(np.argmax(published >= query.times.start))
        for batch in filter(len, (whole[:begins], whole[begins:])):
            published = batch["ts_publish"].to_numpy()
            gaps = {0: -1} if offline and ts < query.times.start <= published[0] else {}
            done = 0
            for row, lost in sorted((gaps | _gaps(batch, query, offline, is_first=not ts)).items()):
                if row > done:
                    yield batch[done:row]
                done = row
                yield pa.record_batch(hole_columns(EVENT, int(published[row - 1]) if row else ts, lost))
            yield batch[done:]
            ts = int(published[-1])


def _gaps(batch: Any, query: Query, offline: set[str], *, is_first: bool) -> dict[int, int]:
    """By row, how many messages were lost before it, or -1. Keeps `offline` up to date."""
    kind, code, reason, size, published = (
        batch[name].to_numpy() for name in ("kind", "code", "properties", "size", "ts_publish")
    )
    concerns_us = query.has_symbol(batch) | batch["symbol"].is_null().to_numpy(zero_copy_only=False)
    is_gap = (kind == Kind.GAP) & concerns_us & ((code != GapOrigin.BARS) | (query.what == "bars"))
    is_restart = (kind == Kind.SYSTEM) & (code == SystemEvent.WRITER_STARTED)
    is_restart[0] &= not is_first
    gaps = {row: int(size[row]) or -1 for row in np.flatnonzero(is_gap | is_restart).tolist()}
    states = np.flatnonzero((kind == Kind.STATE) & concerns_us)
    is_offline, marked_at = np.isin(reason[states], OFFLINE), None
    if offline or is_offline.any():
        for row, symbol, is_down in zip(states, batch["symbol"].take(states).to_pylist(), is_offline, strict=True):
            if is_down and symbol not in offline and published[row] != marked_at:  # one hole for all of the books
                gaps[int(row)], marked_at = -1, published[row]
            (offline.add if is_down else offline.discard)(symbol)
    return gaps


def select(batches: Iterator[Any], query: Query) -> Iterator[Any]:
    """The rows of the wanted symbols and times, and every hole that reaches into those times."""
    holes = []  # each lasts until the next record
    for batch in batches:
        published = batch["ts_publish"].to_numpy()
        if is_hole(batch):
            if published[0] < query.times.stop:
                holes.append(batch)
            continue
        if published[0] >= query.times.start:
            yield from holes
        holes = []
        wanted = (published >= query.times.start) & (published < query.times.stop) & query.has_symbol(batch)
        if wanted.any():
            yield batch if wanted.all() else batch.filter(wanted)
    yield from holes
