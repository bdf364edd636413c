"""Each hop of an instance's feeds as a histogram, for Prometheus. Unlike the counters, these are kept by the reader."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from fh.errors import Error
from fh.monitor.hops import SideHops, fresh_rows, hops_between, stage_times
from fh.monitor.tail import Tail
from fh.reader.instances import attach_lightly
from fh.reader.market import Market
from fh.reader.roster import open_instance
from ringbuf.segment import SegmentError

BOUNDS_NS = np.array([digit * 10**power for power in range(3, 10) for digit in (1, 2, 5)])  # 1 µs to 5 s
READ_SECONDS = 0.1
EVENTS_READ = 1 << 16
ATTACH_SECONDS = 1.0


class _Histogram:
    def __init__(self) -> None:
        self.counts = np.zeros(len(BOUNDS_NS) + 1, np.int64)
        self.seconds = 0.0
        self.negative = 0

    def add(self, nanoseconds: np.ndarray) -> None:
        sound = nanoseconds[nanoseconds >= 0]
        self.counts = self.counts + np.bincount(np.searchsorted(BOUNDS_NS, sound), minlength=len(self.counts))
        self.seconds += sound.sum(dtype=float) / 1e9
        self.negative += len(nanoseconds) - len(sound)


class HopCollector(Collector):
    """Call `read` every READ_SECONDS. Scrapes may come on another thread."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._histograms: dict[tuple[str, str], _Histogram] = defaultdict(_Histogram)  # by feed and hop
        self._skipped: Counter[str] = Counter()
        self._tails: dict[str, tuple[Tail, SideHops]] = {}
        self._market: Market | None = None
        self._attached_at = -ATTACH_SECONDS

    def read(self) -> None:
        if time.monotonic() - self._attached_at >= ATTACH_SECONDS:
            self._attached_at = time.monotonic()
            self._attach()
        for feed, (tail, side_hops) in self._tails.items():
            with suppress(Error, SegmentError):  # its new segment cannot be read, which a scrape shows as `fh_up` 0
                events = tail.read()
                self._skipped[feed], tail.skipped = self._skipped[feed] + tail.skipped, 0
                for hop, _, nanoseconds in hops_between(stage_times(events, fresh_rows(events))):
                    self._histograms[feed, hop].add(nanoseconds)
                for hop, nanoseconds in side_hops.read():
                    self._histograms[feed, hop].add(nanoseconds)

    def collect(self) -> Iterator[Metric]:
        labels = ["name", "feed", "hop"]
        hops = HistogramMetricFamily("fh_latency_seconds", "how long each hop took", labels=labels)
        negative = CounterMetricFamily("fh_latency_negative", "hops that a clock's skew made negative", labels=labels)
        skipped = CounterMetricFamily("fh_latency_skipped", "events that came too fast to be timed", labels=labels[:2])
        bounds = [*map(floatToGoString, BOUNDS_NS / 1e9), "+Inf"]
        for key, histogram in self._histograms.copy().items():
            buckets = list(zip(bounds, histogram.counts.cumsum().tolist(), strict=True))
            hops.add_metric([self._name, *key], buckets, histogram.seconds)
            negative.add_metric([self._name, *key], histogram.negative)
        for feed, count in dict(self._skipped).items():
            skipped.add_metric([self._name, feed], count)
        return iter((hops, negative, skipped))

    def _attach(self) -> None:
        """Afresh when the feeds have changed, so as never to keep the memory of one that has stopped."""
        feeds = []
        with suppress(SegmentError), open_instance(self._name) as instance:
            feeds = instance.layout.facts["feeds"]
        if feeds == list(self._tails):
            return
        if self._market is not None:
            self._market.close()
        self._market, self._tails = None, {}
        with suppress(Error, SegmentError):
            self._market = market = attach_lightly(self._name)
            self._tails = {name: (Tail(feed, "events", EVENTS_READ), SideHops(feed)) for name, feed in market.items()}
        for key in [key for key in self._histograms if key[0] not in self._tails]:
            del self._histograms[key]
        self._skipped = Counter({feed: self._skipped[feed] for feed in self._tails})
