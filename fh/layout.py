"""Which segments an instance has, and what each holds."""

import re
from typing import Any

import numpy as np

from fh import records
from fh.errors import Error
from ringbuf.layout import Layout, Region, Shape

FORMAT_VERSION = 1
MAX_CHANNELS = 256
ADDED_REGIONS = ("reasons", "reason_counts", "start_failure")  # which a writer of the first release lacks
MIN_NEAR_LEVELS = 64
ORDERS_UNKNOWN = 2**64 - 1  # in `cleared_at`: a replay has the book's image, and has lost track of what rests in it
PREFIX = "fh."
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
NAME_RULE = "a name is 1 to 64 letters, digits, _ and -, and starts with a letter or digit"

PROCESS = np.dtype([("feed", "S64"), ("role", "S16"), ("pid", "u8"), ("restarts", "u8")])
RELOAD = np.dtype([("began_at", "i8"), ("status", "i8"), ("error", "S1000")])  # the outcome of the last one


def instance_segment(instance: str) -> str:
    return f"{PREFIX}{instance}"


def feed_segment(instance: str, feed: str) -> str:
    return f"{PREFIX}{instance}.{feed}"


def retry_segment(instance: str, feed: str, role: str) -> str:
    return f"{PREFIX}{instance}.{feed}.{role}"


def instance_layout(feeds: list[str], processes: int, *, reloads: bool = False, **facts: int) -> Layout:
    """The supervisor's segment. Its heartbeat is non-zero once readers may attach."""
    regions = {"processes": Region(Shape.ARRAY, PROCESS, processes)}
    if reloads:
        regions["reload"] = Region(Shape.TABLE, RELOAD, 1)
    return Layout(FORMAT_VERSION, regions, {"feeds": feeds, **facts})


def feed_layout(*, source: str, depth: int, instruments: int, events: int, updates: int, **facts: Any) -> Layout:
    """The `facts` are in docs/layout.md. With no `holds`, readers can have no book beyond its image."""
    image = records.image_dtype(depth)
    regions = {
        "counters": Region(Shape.ARRAY, records.COUNTERS, 1),
        "channels": Region(Shape.ARRAY, records.CHANNEL_COUNTERS, MAX_CHANNELS),
        "lines": Region(Shape.ARRAY, records.LINE_COUNTERS, 2 * MAX_CHANNELS),
        "lags": Region(Shape.RING, records.LAG, 1 << 13),
        "notice": Region(Shape.TABLE, records.NOTICE, 1),
        "instruments": Region(Shape.TABLE, records.INSTRUMENT, instruments),
        "status": Region(Shape.TABLE, records.STATUS, instruments),
        "books": Region(Shape.TABLE, image, instruments),
        "updates": Region(Shape.RING, image, _power_of_two(updates)),
        "events": Region(Shape.RING, records.EVENT, _power_of_two(events)),
        "reasons": Region(Shape.ARRAY, records.REASON, instruments),
        "reason_counts": Region(Shape.ARRAY, records.REASON_COUNT, 256),
        "start_failure": Region(Shape.TABLE, records.NOTICE, 1),  # the one region that the supervisor writes
    }
    facts = {"source": source, "depth": depth, "max_orders": 0, "max_levels": 0, **facts}
    rows = facts["max_orders"]
    if facts.get("holds") == "levels":
        rows = facts["max_levels"] + 2 * instruments * near_levels(depth)
    rows += rows // 8 + 2  # row 0 is blank, and the spare ones make a cleared order quick to find
    return Layout(FORMAT_VERSION, regions | _resting_regions(rows, instruments, facts), facts)


def near_levels(depth: int) -> int:
    """How many levels each side of a book has room for, before it draws on `max_levels`."""
    return max(MIN_NEAR_LEVELS, 2 * depth)


def priority_offset(layout: Layout) -> int:
    """Where an event has the venue's own number for an order's place in its queue, or 0."""
    field = layout.facts.get("priority")
    return (records.EVENT.fields or {})[field][1] if field else 0


def _resting_regions(rows: int, instruments: int, facts: dict[str, Any]) -> dict[str, Region]:
    has_extra = facts.get("holds") == "levels" or facts.get("priority")
    return {
        "progress": Region(Shape.ARRAY, records.PROGRESS, 1),
        "resting": Region(Shape.ARRAY, records.ORDER, rows),
        "resting_extra": Region(Shape.ARRAY, records.WORD, rows if has_extra else 1),
        "cleared_at": Region(
            Shape.ARRAY, records.WORD, instruments if facts.get("holds") in ("orders", "levels") else 1
        ),
    }


def check_feed_layout(name: str, found: Layout) -> None:
    """Compiled readers trust a segment's sizes, so they must be ours. Releases differ only in what they add."""
    try:
        counts = {region: found.regions[region].count for region in ("books", "events", "updates")}
        instruments, has_resting = counts.pop("books"), "holds" in found.facts
        ours = feed_layout(source=found.facts["source"], depth=found.facts["depth"], instruments=instruments, **counts)
        resting = _resting_regions(found.regions["resting"].count if has_resting else 1, instruments, found.facts)
        for region, mine in (ours.regions | resting).items():
            if (region in ADDED_REGIONS and region not in found.regions) or (region in resting and not has_resting):
                continue
            theirs = found.regions[region]
            shared = min(len(mine.dtype.descr), len(theirs.dtype.descr)) if mine.shape is Shape.ARRAY else None
            same_columns = theirs.dtype.descr[:shared] == mine.dtype.descr[:shared]
            if (theirs.shape, theirs.count) != (mine.shape, mine.count) or not same_columns:
                raise KeyError(region)
    except (KeyError, TypeError, ValueError) as error:
        raise Error(f"{name} is damaged ({error} is not as it should be): restart its writer") from None


def _power_of_two(at_least: int) -> int:
    return 1 << (max(at_least, 16) - 1).bit_length()
