"""The hops from an exchange to a reader, and how long each took for a batch of events."""

from collections.abc import Iterator

import numpy as np

from fh.enums import Flag, Kind, Statistic
from fh.monitor.tail import Tail
from fh.reader.feed import Feed

STAGES = {
    "exchange": "ts_event",
    "vendor_recv": "ts_vendor_recv",
    "vendor_send": "ts_vendor_send",
    "kernel": "ts_recv",
    "publish": "ts_publish",
}
ORDER = (*STAGES, "reader")
OUR_HOP = "kernel_to_publish"
OUR_STATISTICS = (Statistic.NEW_DAY, Statistic.RESET, Statistic.PARTIAL, Statistic.IMBALANCE_LOST)
SIDE_RECORDS = 1 << 16


def fresh_rows(events: np.ndarray) -> np.ndarray:
    """Those that are news from the market. The age of a snapshot, or of what the writer adds, is not latency."""
    kinds = np.ascontiguousarray(events["kind"])
    is_restated = events["flags"] & (Flag.SNAPSHOT | Flag.REPLAYED) != 0
    is_ours = (kinds == Kind.CLEAR) | ((kinds == Kind.STATISTIC) & np.isin(events["code"], OUR_STATISTICS))
    return np.flatnonzero((kinds < Kind.INSTRUMENT) & ~is_restated & ~is_ours)


def stage_times(events: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    return {stage: events[field][rows] for stage, field in STAGES.items()}


def hops_between(times: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each hop's name, its rows, and their nanoseconds. A row passes over the stages for which it has no time."""
    last_seen: dict[str, np.ndarray] = {}  # for each stage so far, whether it is a row's latest
    for end, column in times.items():
        has_time = column != 0
        for start, is_latest in last_seen.items():
            if len(rows := np.flatnonzero(is_latest & has_time)):
                yield f"{start}_to_{end}", rows, column[rows] - times[start][rows]
                is_latest[rows] = False
        last_seen[end] = has_time


def place_of(hop: str) -> tuple[int, int]:
    """For sorting: by the stage at which it ends, and the shortest first. The relay's and the lines' come last."""
    start, _, end = hop.partition("_to_")
    return (ORDER.index(end), -ORDER.index(start)) if end in ORDER else (len(ORDER), not end)


class SideHops:
    """Those that the writer measures itself, and keeps in rings of their own."""

    def __init__(self, feed: Feed) -> None:
        self._lags = Tail(feed, "lags", SIDE_RECORDS)
        self._relay_delays = Tail(feed, "relay_delays", SIDE_RECORDS)

    def read(self) -> Iterator[tuple[str, np.ndarray]]:
        hops = {}
        if len(delays := self._relay_delays.read()):
            hops["publish_to_relay"] = delays["nanoseconds"].astype(np.int64)
        if len(lags := self._lags.read()):
            lags = lags["b_after_a"].astype(np.int64)
            hops |= {"line_b_after_a": lags[lags >= 0], "line_a_after_b": -lags[lags < 0]}
        return ((hop, nanoseconds) for hop, nanoseconds in hops.items() if len(nanoseconds))
