"""A feed's health and counters as plain data, all read from shared memory."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fh import records
from fh.enums import Reason, State
from fh.reader import reasons
from fh.reader.feed import Feed
from fh.reader.market import Market
from fh.reader.roster import open_instance
from fh.units import printable
from ringbuf.ring import RingReader
from ringbuf.segment import SegmentError

SILENT_NS = 1_000_000_000

ALARMS = {
    "gaps": "messages were lost on both lines, or on the way from a relay",
    "upstream_gaps": "the vendor reports that it lost messages",
    "exchange_gaps": "the vendor lost the exchange's messages, so its snapshots may be wrong too: rows are partial",
    "instruments_full": "no room for a new instrument: raise max_instruments",
    "orders_full": "no room for a new order, so its book is not live: raise max_orders",
    "levels_full": "no room for a new price level, so its book is not live: raise max_levels",
    "wrong_numbering": "the server numbers its order messages the other way: change wire.order_types",
    "wrong_format": "messages of another kind of feed are arriving: check format",
    "unknown_orders": "a message named an order that is not in its book",
    "duplicate_orders": "an order was added twice",
    "overfills": "more was taken from an order than it had",
    "invalid_orders": "an order had no side, or an impossible size",
    "unknown_books": "messages name book ids that have not been described: a few are normal after a late start",
    "out_of_range": "a price or size did not fit, and was left out",
    "malformed": "malformed messages are arriving",
    "resyncs": "a book was asked for again, by an operator or because it was in doubt",
    "audits_failed": "a live book differed from a fresh snapshot",
    "snapshots_too_old": "a snapshot was older than the messages kept to continue it, and was asked for again",
    "snapshots_refused": "a snapshot was of another source or symbol, or did not fit, and was asked for again",
    "recovery_overflows": "messages outlasted the wait for a snapshot: raise recovery_buffer if books do not heal",
}


def market_report(market: Market) -> dict[str, Any]:
    feeds: dict[str, Any] = {name: feed_report(feed) | {"processes": {}} for name, feed in market.items()}
    pid = None
    with suppress(SegmentError), open_instance(market.name) as instance:
        pid = int(instance.header["pid"][0])
        for process in map(_plain, instance.region("processes")):
            if process["feed"] in feeds:
                feeds[process.pop("feed")]["processes"][process.pop("role")] = process
    return {"name": market.name, "pid": pid, "feeds": feeds}


def feed_report(feed: Feed) -> dict[str, Any]:
    mapping = feed._current()
    segment = mapping.segment
    counters = _counters(segment.region("counters")[0], records.COUNTERS)
    rows = segment.region("channels")[: counters.pop("channels")]
    channels = [_counters(row, records.CHANNEL_COUNTERS) for row in rows]
    for number, channel in enumerate(channels):
        lines = (_counters(row, records.LINE_COUNTERS) for row in segment.region("lines")[2 * number : 2 * number + 2])
        channel["flowing"] = bool(channel["flowing"])
        channel["reason"] = None if channel["flowing"] else reasons.known(channel["reason"]).name.lower()
        channel["lines"] = {side: line for side, line in zip("ab", lines, strict=True) if line["address"]}
        for line, other in zip(channel["lines"].values(), reversed(channel["lines"].values()), strict=True):
            line["silent"] = line is not other and 0 < line["ts_missed"] < other["ts_last"] - SILENT_NS
    silent = [
        line["address"]
        for channel in channels
        for line in channel["lines"].values()
        if line["silent"] and not line["down"]
    ]
    problems = reasons.notices(mapping)
    problems += filter(None, [reasons.start_failure(mapping)])
    problems += [f"line {address} is silent while its pair is heard: `fh doctor` may say why" for address in silent]
    if channels and counters["unknown_books"] and not (counters["connections"] or counters["instruments"]):
        problems.append("the symbols were described before this feed started, and it has no book server to ask")
    if channels and counters["instruments_full"] and counters["instruments"] == mapping.instruments.count:
        problems.append("symbols are being left out for want of room: raise max_instruments")
    if any(line["stamps_ignored"] > line["hardware_stamps"] for each in channels for line in each["lines"].values()):
        problems.append("the NIC's stamps are ignored, as its clock is not the host's: is ptp4l keeping it on TAI?")
    counters["delay_ms"] = max([counters["delay_ms"], *(channel["delay_ms"] for channel in channels)])
    if counters["delay_ms"]:
        problems.append("data is arriving later than max_delay: raise that if the feed is delayed by contract")
    by_reason = {reason.name.lower(): books for reason, books in reasons.counts(mapping).items()}
    if "overloaded" in by_reason:
        problems.append("overloaded: the writer cannot keep up, so its books are stale until the load falls")
    state, standing = feed.state, reasons.standing(mapping)
    if standing.reason == Reason.CLOSED:  # what was wrong when it closed may not be when it opens
        problems = []
    reason = None if state == State.LIVE else reasons.of_feed(mapping).name.lower()
    heartbeat = int(segment.header["heartbeat"][0])
    return {
        "pid": int(segment.header["pid"][0]),
        "state": state.name.lower(),
        "reason": reason,
        "closed": bool(standing.opens_at) or reason == "closed",  # which includes the warm-up
        "reasons": by_reason,
        **segment.layout.facts,
        "generation": segment.generation,
        "beating": mapping.alive,
        "heartbeat_age": round((time.monotonic_ns() - heartbeat) / 1e9, 3) if heartbeat else None,
        "problems": problems,
        "events": RingReader(segment, "events").written,
        "updates": RingReader(segment, "updates").written,
        "gaps": sum(channel["gaps"] for channel in channels),
        "messages_lost": sum(channel["messages_lost"] for channel in channels),
        **counters,
        "channels": channels,
    }


def books_by_state(report: dict[str, Any]) -> dict[str, int]:
    """As a reader finds them. The counters are as the writer left them, and it may have died since."""
    books = {state: report[f"books_{state}"] for state in ("live", "syncing", "stale")}
    return books if report["beating"] else {"live": 0, "syncing": 0, "stale": sum(books.values())}


def alarms(report: dict[str, Any]) -> Iterator[tuple[str, int, str]]:
    """Each counter that should stay at zero: its name, its value, and what it means."""
    for counter, meaning in ALARMS.items():
        yield counter, report[counter], meaning
    for channel in report["channels"]:
        for line in channel["lines"].values():
            address = line["address"]
            yield (f"{address} kernel_drops", line["kernel_drops"], "a socket overflowed: raise receive_buffer_bytes")
            yield f"{address} malformed", line["malformed"], "malformed datagrams are arriving"


def _counters(record: np.void, ours: np.dtype[Any]) -> dict[str, Any]:
    """Those that an older writer lacks are 0."""
    return dict.fromkeys(ours.names or (), 0) | _plain(record)


def _plain(record: np.void) -> dict[str, Any]:
    values = (printable(value) if isinstance(value, bytes) else value for value in record.item())
    return dict(zip(record.dtype.names or (), values, strict=True))
