"""Finding a running instance, and attaching to it."""

import time
from collections.abc import Iterator
from contextlib import suppress

from fh.errors import Error, NotRunning
from fh.layout import PREFIX
from fh.reader.attachment import RETRY_SECONDS
from fh.reader.market import Market
from fh.reader.roster import Roster, open_instance
from ringbuf import segment as segments
from ringbuf.segment import SegmentError, SegmentMissing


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
    roster = Roster(name)
    try:
        return Market(name, roster.open({}, populate=populate), roster)
    except SegmentMissing:
        raise
    except SegmentError as error:
        raise Error(str(error)) from None


def running() -> Iterator[str]:
    for segment in segments.names(PREFIX):
        name = segment.removeprefix(PREFIX)
        with suppress(SegmentError):
            open_instance(name).close()
            yield name
