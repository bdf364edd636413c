"""Finding a running instance, and attaching to it."""

import time
from collections.abc import Iterator
from contextlib import suppress

from fh.errors import Error, NotRunning
from fh.layout import FORMAT_VERSION, NAME, PREFIX, feed_segment, instance_segment
from fh.reader.attachment import RETRY_SECONDS
from fh.reader.feed import Feed
from fh.reader.market import Market
from ringbuf import segment as segments
from ringbuf.clock import monotonic_offset
from ringbuf.layout import OWNER_DIED
from ringbuf.segment import Segment, SegmentError, SegmentMissing


def attach(name: str, timeout: float | None = None) -> Market:
    """Map the instance whose config has this `name`, read-only.

    Raises NotRunning, after waiting up to `timeout` seconds for it to start.
    """
    deadline = time.monotonic() + (timeout or 0)
    while time.monotonic() < deadline:
        with suppress(SegmentMissing):
            return _open(name, populate=True)
        time.sleep(RETRY_SECONDS)
    return _attach(name, populate=True)


def attach_lightly(name: str) -> Market:
    """For monitoring: pages are mapped as they are read, which is quicker to start."""
    return _attach(name, populate=False)


def _attach(name: str, *, populate: bool) -> Market:
    try:
        return _open(name, populate=populate)
    except SegmentMissing:
        if name in (names := list(running())):
            raise NotRunning(f"{name} is making a feed's segment again: try again, or give a timeout") from None
        hint = f"running: {', '.join(names)}" if names else "no instance is; start one with `fh run CONFIG`"
        raise NotRunning(f"{name} is not running ({hint})") from None


def _open(name: str, *, populate: bool) -> Market:
    """Raises SegmentMissing for what waiting may fix."""
    try:
        with open_instance(name) as instance:
            _check_clock(name, instance)
            feeds = instance.layout.facts["feeds"]
        opened = {feed: Segment.open(feed_segment(name, feed), FORMAT_VERSION, populate=populate) for feed in feeds}
    except SegmentMissing:
        raise
    except SegmentError as error:
        raise Error(str(error)) from None
    return Market(name, {feed: Feed(feed, segment) for feed, segment in opened.items()})


def _check_clock(name: str, instance: Segment) -> None:
    """Heartbeats mean nothing on another clock. The first release states no offset, but its heartbeat may show one."""
    ours = monotonic_offset()
    is_ahead = int(instance.header["heartbeat"][0]) > time.monotonic_ns()
    if is_ahead or instance.layout.facts.get("monotonic_offset", ours) != ours:
        raise Error(f"{name} runs on another monotonic clock than this process: run both in one time namespace")


def open_instance(name: str) -> Segment:
    """The supervisor's segment, once it is ready for readers."""
    if NAME.fullmatch(name):
        instance = Segment.open(instance_segment(name), FORMAT_VERSION)
        header = instance.header[0]
        if instance.has_writer and header["heartbeat"] and not header["life"] & OWNER_DIED:
            return instance
        instance.close()
    raise SegmentMissing(f"{name} is not running")


def running() -> Iterator[str]:
    for segment in segments.names(PREFIX):
        name = segment.removeprefix(PREFIX)
        with suppress(SegmentError):
            open_instance(name).close()
            yield name
