"""The segment that says an instance is running, and which feeds it has. Its lock keeps out a second one."""

import time

from fh import layout
from fh.errors import Error
from ringbuf import segment as segments
from ringbuf.segment import Segment, SegmentBusy


class InstanceSegment:
    def __init__(self, name: str, feeds: list[str], processes: int) -> None:
        for word in (name, *feeds):
            if not layout.NAME.fullmatch(word):
                raise Error(f"{word}: {layout.NAME_RULE}")
        self._name = name
        self._layout = layout.instance_layout(feeds, processes)
        self._segment = self._claim()
        self._remove_feeds(keep=feeds)

    def beat(self) -> None:
        """The first one lets readers attach."""
        if self._segment.unlinked:
            self._segment = self._claim()
        self._segment.header["heartbeat"] = time.monotonic_ns()

    def list_processes(self, rows: list[tuple[str, str, int, int]]) -> None:
        self._segment.region("processes")[:] = rows

    def close(self) -> None:
        """Removes the feeds' segments too, so their writers must have ended."""
        self._remove_feeds(keep=[])
        self._segment.close()
        segments.remove(self._segment.name)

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
        for name in segments.names(prefix):
            if name.removeprefix(prefix).partition(".")[0] not in keep:
                segments.remove(name)
