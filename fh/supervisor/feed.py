"""One feed's processes, and what its segment says of them."""

import logging
import os
import socket
from contextlib import ExitStack, suppress

from fh import layout
from fh.config.settings import FeedSettings
from fh.process.worker import Job
from fh.reader import reasons
from fh.reader.feed import Feed
from fh.supervisor.child import Child
from fh.supervisor.watch import Watch
from fh.units import printable
from ringbuf.ring import RingReader
from ringbuf.segment import Segment, SegmentError
from ringbuf.table import Table

log = logging.getLogger(__name__)

MAX_CAUSE_LENGTH = 1000


class _Vitals:
    """The words of a segment that a working writer moves."""

    def __init__(self, name: str, segment: Segment) -> None:
        self.segment = segment
        self.feed = Feed(name, segment, follows=False)
        self._events = RingReader(segment, "events")
        self._last = self._read()

    def report_to(self, writer: Child, now: float) -> None:
        before, self._last = self._last, self._read()
        beat, behind, published = (new not in (0, old) for old, new in zip(before, self._last, strict=True))
        # A writer also publishes while it starts, before it has shown that it can run.
        if beat or behind or (published and writer.has_pulsed):
            writer.pulsed(now)

    def _read(self) -> tuple[int, int, int]:
        header = self.segment.header[0]
        return int(header["heartbeat"]), int(header["progress"]), self._events.written


class FeedProcesses:
    """A feed's writer, and its helper if it has one."""

    def __init__(self, instance: str, name: str, settings: FeedSettings, resources: ExitStack) -> None:
        self.name = name
        self._segment_name = layout.feed_segment(instance, name)
        self._layout = settings.layout()
        self._placeholder = layout.feed_layout(
            source=settings.source, depth=settings.capacities.depth, instruments=1, events=1, updates=1
        )
        self._vitals: _Vitals | None = None
        self._watch = Watch()
        links: list[int | None] = [None]
        if len(settings.roles()) > 1:
            # Held here, so that either side can restart alone. Packets keep their bounds when one dies.
            pair = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            links = [resources.enter_context(end).fileno() for end in pair]
        self.children = [
            Child(Job(instance, name, role, settings, os.getpid(), link))
            for role, link in zip(settings.roles(), links, strict=True)
        ]
        self.writer = self.children[0]

    @property
    def is_starting(self) -> bool:
        """Whether a process has yet to run or to fail."""
        return not all(child.has_pulsed or child.failure for child in self.children)

    def tend(self, now: float) -> None:
        if self._vitals is None or self._vitals.segment.unlinked:
            self._follow(now)
        else:
            self._vitals.report_to(self.writer, now)
        for child in self.children:
            child.tend(now)

    def show_failure(self) -> None:
        """Keep the cause in the feed's segment. Readers open every feed's, so one that has none gets a placeholder."""
        if self._vitals is None and self.writer.failure and not self.writer.pid:
            self._vitals = self._open()
            if self._vitals is None:
                Segment.create(self._segment_name, self._placeholder).close()
                self._vitals = self._open()
        causes = (f"its {c.job.role} cannot start: {c.failure.cause}" for c in self.children if c.failure)
        cause = printable(next(causes, ""))[:MAX_CAUSE_LENGTH]
        if self._vitals and cause != reasons.start_failure(self._vitals.feed._current()):
            with Segment.open(self._segment_name, layout.FORMAT_VERSION, populate=False, writable=True) as segment:
                Table(segment, "start_failure").write(0, (cause.encode(),))

    def look(self, now: float) -> str:
        """Logs what has changed, and returns the feed's state."""
        return self._watch.look(self._vitals.feed, now) if self._vitals else "stale"

    def close(self) -> None:
        """Let go of the segment, so as not to pass for one of its readers."""
        self._vitals = None

    def _open(self) -> _Vitals | None:
        """Not an earlier run's with another layout, whose room our writer may need."""
        with suppress(SegmentError):
            segment = Segment.open(self._segment_name, layout.FORMAT_VERSION, populate=False)
            if segment.layout.description in (self._layout.description, self._placeholder.description):
                return _Vitals(self.name, segment)
        return None

    def _follow(self, now: float) -> None:
        """A running writer that moves to a new file renames it over the old one, so the name is never missing."""
        old, self._vitals = self._vitals, self._open()
        if old is None or not self.writer.has_pulsed:
            return
        if self._vitals is None:
            log.error("%s was removed (by logind's RemoveIPC?): making it again", self._segment_name)
            self.writer.terminate()
        else:
            log.info("%s has moved to a new segment", self.name)
            self.writer.pulsed(now)
