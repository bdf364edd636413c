"""What is kept of a feed's latency: percentiles, worst moments, peak rates. None of it grows with the run."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from hdrh.histogram import HdrHistogram

from fh.monitor.hops import OUR_HOP, hops_between, place_of

MILLISECOND, SECOND = 10**6, 10**9
PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9, "max": 100}
LONGEST_NS = 3600 * SECOND
WINDOWS = {"1ms": MILLISECOND, "100ms": 100 * MILLISECOND, "1s": SECOND}
TICKS_IN_WINDOW = 100
MOMENT_NS = 100 * MILLISECOND  # one stall delays many events, and is listed once
MAX_PERIODS = 16
# Each divides the next, so that periods can be merged.
PERIODS_NS = [100 * MILLISECOND, *(SECOND * n for n in (1, 5, 10, 30, 60, 300, 900, 1800, 3600, 21_600, 86_400))]


class Hop:
    def __init__(self, digits: int = 3) -> None:
        self.histogram = HdrHistogram(1, LONGEST_NS, digits)
        self.longest = 0
        self.negative = 0
        self.most_negative = 0
        self._bits = (2 * 10**digits).bit_length()

    def add(self, nanoseconds: np.ndarray) -> None:
        self.longest = max(self.longest, int(nanoseconds.max(initial=0)))
        self.negative += int((nanoseconds < 0).sum())
        self.most_negative = min(self.most_negative, int(nanoseconds.min(initial=0)))
        values = np.minimum(nanoseconds[nanoseconds >= 0], LONGEST_NS)
        # Cut to the histogram's own precision first, so that it takes few calls.
        spare_bits = np.maximum(np.frexp(values)[1] - self._bits, 0)
        values, counts = np.unique(values >> spare_bits << spare_bits, return_counts=True)
        for value, count in zip(values.tolist(), counts.tolist(), strict=True):
            self.histogram.record_value(value, count)

    def absorb(self, other: "Hop") -> None:
        self.histogram.add(other.histogram)
        self.longest, self.most_negative = (
            max(self.longest, other.longest),
            min(self.most_negative, other.most_negative),
        )
        self.negative += other.negative

    def summary(self) -> dict[str, Any]:
        count = self.histogram.get_total_count()
        values = self.histogram.get_percentile_to_value_dict(list(PERCENTILES.values())) | {100: self.longest}
        percentiles = {
            f"{name}_ns": min(values[percentile], self.longest) if count else None
            for name, percentile in PERCENTILES.items()
        }
        return {"count": count, **percentiles, "negative": self.negative, "skew_ns": -self.most_negative}


class Window:
    """Counts arrivals in a window that slides in hundredths of itself."""

    def __init__(self, nanoseconds: int) -> None:
        self.most = self.ends_at = 0
        self._tick = nanoseconds // TICKS_IN_WINDOW
        self._ticks = self._counts = np.empty(0, np.int64)  # of the latest arrivals

    def add(self, arrivals: np.ndarray) -> np.ndarray:
        """Returns, for each, how many are in the window that ends with it."""
        ticks, places = np.unique(np.concatenate([self._ticks, arrivals // self._tick]), return_inverse=True)
        earlier, places = np.split(places, [len(self._ticks)])
        counts = np.bincount(places, minlength=len(ticks))
        counts[earlier] += self._counts
        so_far = np.concatenate([[0], counts.cumsum()])
        totals = so_far[1:] - so_far[np.searchsorted(ticks, ticks - TICKS_IN_WINDOW, "right")]
        if totals.max() > self.most:
            self.most, self.ends_at = int(totals.max()), (int(ticks[totals.argmax()]) + 1) * self._tick
        is_recent = abs(ticks - ticks[places[-1]]) < 2 * TICKS_IN_WINDOW  # on either side, as a clock may be set back
        self._ticks, self._counts = ticks[is_recent], counts[is_recent]
        return totals[places]


class Moment(NamedTuple):
    ns: int
    ts: int
    symbol: str | None


class Profile:
    """The `focus` is the hop that is also kept by burst and by period: by default ours, or else the last."""

    def __init__(self, focus: str | None = None, worst: int = 3) -> None:
        self.hops: dict[str, Hop] = defaultdict(Hop)
        self._focus, self._worst_wanted = focus, worst
        self._worst: dict[str, dict[int, Moment]] = defaultdict(dict)
        self._windows = {name: Window(nanoseconds) for name, nanoseconds in WINDOWS.items()}
        self._by_burst: dict[int, Hop] = defaultdict(lambda: Hop(2))  # by the bit length of its size
        self._by_period: dict[int, Hop] = defaultdict(lambda: Hop(2))  # by its start
        self._period = PERIODS_NS[0]

    def add(self, times: dict[str, np.ndarray], symbol: Callable[[int], str | None]) -> None:
        """Some events' times at each stage. `symbol` names the book of a row."""
        arrivals = np.where(times["kernel"], times["kernel"], times.get("publish", 0))
        if not len(arrivals):
            return
        bursts, *_ = [window.add(arrivals) for window in self._windows.values()]
        hops = {hop: (rows, nanoseconds) for hop, rows, nanoseconds in hops_between(times)}
        self._focus = self._focus or (OUR_HOP if OUR_HOP in hops else next(reversed(hops), None))
        if self._focus:  # which may span several
            ends = {stage: times[stage] for stage in self._focus.split("_to_") if stage in times}
            hops |= {hop: (rows, nanoseconds) for hop, rows, nanoseconds in hops_between(ends)}
        for hop, (rows, nanoseconds) in hops.items():
            self.hops[hop].add(nanoseconds)
            for index in self._worst_of(nanoseconds, arrivals[rows]):
                row = int(rows[index])
                self._note(hop, Moment(int(nanoseconds[index]), int(arrivals[row]), symbol(row)))
            if hop == self._focus:
                self._make_room(arrivals[rows])
                _add_by(self._by_period, arrivals[rows] // self._period * self._period, nanoseconds)
                _add_by(self._by_burst, np.frexp(bursts[rows])[1], nanoseconds)

    def report(self) -> dict[str, Any]:
        return {
            "hops": {name: self.hops[name].summary() for name in sorted(self.hops, key=place_of)},
            "worst": [
                {"hop": hop, **moment._asdict()}
                for hop, moments in self._worst.items()
                for moment in sorted(moments.values(), key=lambda moment: -moment.ns)
            ],
            "peaks": {
                name: {"events": window.most, "per_second": window.most * SECOND // WINDOWS[name], "ts": window.ends_at}
                for name, window in self._windows.items()
                if window.most
            },
            "focus": self._focus,
            "by_burst": [
                {"from": 1 << (bits - 1), "to": (1 << bits) - 1, **hop.summary()}
                for bits, hop in sorted(self._by_burst.items())
            ],
            "over_time": [
                {"from": start, "to": start + self._period, **hop.summary()}
                for start, hop in sorted(self._by_period.items())
            ],
        }

    def _worst_of(self, nanoseconds: np.ndarray, arrivals: np.ndarray) -> Iterator[int]:
        """The slowest row of each of the worst moments."""
        left, moments = nanoseconds.copy(), arrivals // MOMENT_NS
        for _ in range(self._worst_wanted):
            if left[index := int(left.argmax())] <= 0:
                return
            yield index
            left[moments == moments[index]] = 0

    def _note(self, hop: str, moment: Moment) -> None:
        worst, key = self._worst[hop], moment.ts // MOMENT_NS
        if key not in worst or moment.ns > worst[key].ns:
            worst[key] = moment
        if len(worst) > self._worst_wanted:
            del worst[min(worst, key=lambda key: (worst[key].ns, -key))]

    def _make_room(self, arrivals: np.ndarray) -> None:
        """Lengthen the periods until few enough hold these too."""
        for period, longer in pairwise(PERIODS_NS[PERIODS_NS.index(self._period) :]):
            if len({*self._by_period, *(np.unique(arrivals // period) * period).tolist()}) <= MAX_PERIODS:
                return
            shorter, self._period = dict(self._by_period), longer
            self._by_period.clear()
            for start, hop in shorter.items():
                self._by_period[start // longer * longer].absorb(hop)


def _add_by(hops: dict[int, Hop], keys: np.ndarray, nanoseconds: np.ndarray) -> None:
    for key in np.unique(keys).tolist():
        hops[key].add(nanoseconds[keys == key])
