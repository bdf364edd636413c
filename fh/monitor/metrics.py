"""An instance's report as Prometheus metrics."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fh.enums import Reason, State
from fh.errors import Error
from fh.process import gauge
from fh.reader.instances import attach_lightly
from fh.reader.report import ALARMS, market_report
from ringbuf.errors import SegmentError

log = logging.getLogger(__name__)

FEED_COUNTERS = {
    "messages": "messages taken from the source",
    "events": "events published",
    "updates": "book images published",
    "messages_lost": "messages lost on both lines",
    "unknown_messages": "messages of a type that we do not know",
    "snapshots": "books healed by a snapshot",
    "connections": "logins",
    "sequence_jumps": "jumps in a session's message numbers",
} | ALARMS
LINE_COUNTERS = {
    "datagrams": "datagrams received",
    "bytes": "bytes received",
    "wins": "messages that this line brought first",
    "lost": "messages that this line skipped",
    "malformed": "datagrams that were dropped as damaged",
    "kernel_drops": "datagrams that overflowed the socket",
    "stamps_ignored": "NIC stamps that were too far from the host's clock to use",
    "lag_count": "blocks that this line brought second",
}

Sample = tuple[str, str, dict[str, str], float]  # name, help, labels, value


class MarketCollector(Collector):
    """Attaches anew for each scrape, so it outlives any restart or change of config."""

    def __init__(self, name: str, recording: Path | None = None) -> None:
        self._name = name
        self._recording = recording
        self._complaint = ""

    def collect(self) -> Iterator[Metric]:
        feeds = self._reports()
        samples: list[Sample] = [("up", "whether the instance is running", {}, bool(feeds))]
        for feed, report in feeds.items():
            own = [*_feed(report), *(_recording(self._recording / feed) if self._recording else ())]
            for role in ("recorder", "relay"):
                if reading := gauge.read(self._name, feed, role):
                    own += _follower(role, reading)
            samples += ((name, text, {"feed": feed} | labels, value) for name, text, labels, value in own)
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, text, labels, value in samples:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = families.setdefault(name, kind(f"fh_{name}", text, labels=["name", *labels]))
            family.add_metric([self._name, *labels.values()], float(value))
        return iter(families.values())

    def _reports(self) -> dict[str, Any]:
        """By feed. If there are none, the log says why, once: `fh_up` cannot tell a stop from a lack of permission."""
        try:
            with attach_lightly(self._name) as market:
                feeds: dict[str, Any] = market_report(market)["feeds"]
        except (Error, SegmentError) as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                log.warning("fh_up is 0: %s", error)
            return {}
        self._complaint = ""
        return feeds


def _recording(folder: Path) -> Iterator[Sample]:
    """Nothing for a feed that was never recorded."""
    with suppress(OSError):
        written_at = max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
        yield "recording_age_seconds", "since the feed's recording was last written", {}, time.time() - written_at


def _follower(role: str, reading: gauge.Reading) -> Iterator[Sample]:
    yield f"{role}_up", f"whether the feed's {role} is at work", {}, reading.is_up
    yield f"{role}_lag_seconds", f"how far the {role} is behind the writer", {}, reading.lag_seconds
    yield f"{role}_laps_total", f"times that the {role} fell a whole ring behind", {}, reading.laps
    if role == "relay":
        yield "relay_streams", "sets of symbols that far hosts are being sent", {}, reading.streams


def _feed(report: dict[str, Any]) -> Iterator[Sample]:
    yield "feed_live", "whether all of the feed's books are live", {}, report["state"] == "live"
    yield "feed_closed", "whether the feed is outside its trading hours", {}, report["closed"]
    yield "feed_reason", "why the feed is not live, in the label", {"reason": report["reason"] or "none"}, 1
    yield "feed_problems", "how many problems `fh status` shows", {}, len(report["problems"])
    for state in (state.name.lower() for state in State):
        yield (
            "books",
            "listed books, by the state that their writer last gave them",
            {"state": state},
            report[f"books_{state}"],
        )
    for reason in (reason.name.lower() for reason in Reason if reason):
        books = report["reasons"].get(reason, 0)
        yield "books_not_live", "books that are not live, by reason", {"reason": reason}, books
    for counter, text in FEED_COUNTERS.items():
        yield f"{counter}_total", text, {}, report[counter]
    for role, process in report["processes"].items():
        yield "restarts_total", "restarts by the supervisor", {"role": role}, process["restarts"]
    for number, channel in enumerate(report["channels"]):
        yield (
            "channel_flowing",
            "whether the channel is heard and in step",
            {"channel": str(number)},
            channel["flowing"],
        )
        for side, line in channel["lines"].items():
            labels = {"channel": str(number), "line": side}
            yield "line_silent", "whether the line is silent while its pair is heard", labels, line["silent"]
            yield "line_down", "whether the line's interface is missing or has no carrier", labels, line["down"]
            yield (
                "line_lag_seconds_total",
                "how much later those blocks came, in all",
                labels,
                line["lag_total_ns"] / 1e9,
            )
            for counter, text in LINE_COUNTERS.items():
                yield f"line_{counter}_total", text, labels, line[counter]
