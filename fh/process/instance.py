"""The segment that says an instance is running, and which feeds it has. Its lock keeps out a second one."""

import logging
import time
from contextlib import suppress
from pathlib import Path

from fh import layout
from fh.errors import Error
from ringbuf import files
from ringbuf.clock import monotonic_offset
from ringbuf.segment import Segment, SegmentBusy
from ringbuf.table import Table

log = logging.getLogger(__name__)


class InstanceSegment:
    def __init__(self, name: str, feeds: list[str], processes: int, *, reloads: bool = False) -> None:
        for word in (name, *feeds):
            if not layout.NAME.fullmatch(word):
                raise Error(f"{word}: {layout.NAME_RULE}")
        self._name = name
        self._feeds = feeds
        self._layout = layout.instance_layout(
            feeds, processes, reloads=reloads, monotonic_offset=monotonic_offset(), pid_namespace=pid_namespace()
        )
        self._segment = self._claim()
        self._remove_feeds(keep=feeds)

    def beat(self) -> None:
        """The first one lets readers attach."""
        if self._segment.unlinked:
            self._segment = self._claim()
        self._segment.header["heartbeat"] = time.monotonic_ns()

    def list_processes(self, rows: list[tuple[str, str, int, int]]) -> None:
        self._segment.region("processes")[:] = rows

    def answer_reload(self, began_at: int, status: int, error: str) -> None:
        Table(self._segment, "reload").write(0, (began_at, status, error.encode()))

    def close(self) -> None:
        """Removes the feeds' segments too, so their writers must have ended."""
        self._remove_feeds(keep=[])
        self._segment.close()
        files.remove(self._segment.name)

    def _claim(self) -> Segment:
        try:
            segment = Segment.create(layout.instance_segment(self._name), self._layout)
        except SegmentBusy as error:
            raise Error(f"{self._name} is already running: {error}") from None
        segment.header["heartbeat"] = 0
        segment.hold_life()
        return segment

    def _remove_feeds(self, keep: list[str]) -> None:
        prefix = layout.feed_segment(self._name, "")
        unwanted = [name for name in files.names(prefix) if name.removeprefix(prefix).partition(".")[0] not in keep]
        # Removing frees no page that a reader has mapped. If the next run would lack room, it takes those over.
        pinned = {name: files.pinned_bytes(name) for name in unwanted if name.removeprefix(prefix) in self._feeds}
        is_short = sum(pinned.values()) > files.free_bytes()
        for name in unwanted:
            if is_short and pinned.get(name):
                log.warning("%s is left for the next run: readers hold it, and there is no room for another", name)
            else:
                files.remove(name)


def pid_namespace() -> int:
    with suppress(OSError):
        return Path("/proc/self/ns/pid").stat().st_ino
    return 0
