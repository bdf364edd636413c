"""The relay's side of one feed, with no I/O: give it the asks, call `step` often, and send what is `outgoing`.

The streams come first. A step sends at most one piece of a snapshot, and a far host asks for one piece at a time.
"""

import itertools
import logging
import weakref
from concurrent.futures import Executor
from functools import partial

import msgspec

from fh.errors import Error
from fh.reader import reasons
from fh.reader.attachment import Attachment
from fh.reader.snapshot import Snapshotter
from fh.relay import wire
from fh.relay.origin.slices import Draft, Slice
from fh.relay.origin.stream import Stream
from fh.units import printable
from ringbuf.table import Table

log = logging.getLogger(__name__)

BATCHES_PER_STEP = 2
MAX_STREAMS = 64
MAX_FETCHES = 1024
MAX_KEPT_BYTES = 256 << 20  # of slices
SHARED_SECONDS = 2.0  # for this long, a slice serves any far host that has the batches since
TIDY_SECONDS = 0.05


class Sender:
    def __init__(self, origin: str, feed: Attachment, thread: Executor) -> None:
        self.origin = origin
        self.outgoing: wire.Outgoing = []
        self.streams: dict[int, Stream] = {}
        self.laps = 0
        self._feed, self._thread = feed, thread
        self._mapping = feed._current()
        self._snapshotter: Snapshotter | None = None
        self._buffer = bytearray(wire.MAX_BYTES)
        self._fetches: dict[int, wire.Fetch] = {}  # by far host, oldest first
        self._slices: list[Slice] = []
        self._slice_ids = itertools.count(1)
        self._draft: Draft | None = None
        self._tidy_at = 0.0
        self._is_due = False

    @property
    def has_work(self) -> bool:
        """Whether to step at once. Otherwise a step is needed only every few hundredths of a second."""
        for stream in self.streams.values():
            if stream.packer.has_news:
                return True
        return self._is_due

    def set_max_payload(self, size: int) -> None:
        if (size := max(min(size, wire.MAX_BYTES), wire.OVERHEAD_BYTES)) != len(self._buffer):
            self.close()
            self._buffer = bytearray(size)

    def on_ask(self, data: bytes, now: float) -> None:
        try:
            far_host, ask = wire.decode(data)
        except wire.OtherVersion as error:
            self._refuse(error.id, "")  # the header will tell it
            return
        except wire.Malformed as error:
            log.warning("%s: a far host's message was ignored: %s", self.origin, error)
            return
        self._is_due = True
        if isinstance(ask, wire.Join):
            self._join(far_host, ask, now)
        elif isinstance(ask, wire.Fetch) and ask.stream in self.streams and len(self._fetches) < MAX_FETCHES:
            self._fetches[far_host] = ask

    def step(self, now: float) -> None:
        self._is_due = False
        if now >= self._tidy_at:
            self._tidy(now)
        for stream in self.streams.values():
            laps = stream.laps
            for _ in range(BATCHES_PER_STEP):
                if (batch := stream.next_batch(self._buffer, now)) is not None:
                    self.outgoing.append((stream.subject, batch))
                if not stream.packer.has_news:
                    break
            self.laps += stream.laps - laps
        if self._draft:
            self._finish_draft(self._draft, now)
        if self._fetches:
            self._serve(now)

    def close(self) -> None:
        """Tell the far hosts, so that they need not wait for the silence."""
        for stream in list(self.streams.values()):
            self._end(stream)

    def _join(self, far_host: int, join: wire.Join, now: float) -> None:
        if join.stream is None:
            selection = wire.selection_of(join.symbols)
            stream = next((each for each in self.streams.values() if each.selection == selection), None)
        elif (stream := self.streams.get(join.stream)) is None:
            return  # it is another relay's of the same name, or an earlier one's
        if why := self._obstacle(is_new=stream is None):
            self._refuse(far_host, why)
            return
        if stream is None:
            stream = Stream(self.origin, self._mapping, join.symbols, now)
            self.streams[stream.id] = stream
        stream.beat_at, stream.lease_ends_at = now, now + wire.LEASE_SECONDS
        segment = self._mapping.segment
        notice = Table(segment, "notice").read(0)
        problems = b"" if notice is None else notice["text"][: self._room // 4]
        offer = wire.Offer(
            asked_at=join.asked_at,
            answered_at=now,
            selection=stream.selection,
            shape=msgspec.convert(segment.layout.facts | {"max_instruments": stream.packer.wanted.size}, wire.Shape),
            is_healthy=stream.is_healthy,
            problems=problems.decode(errors="ignore"),
        )
        self.outgoing.append((wire.reply_subject(self.origin, far_host), wire.encode(stream.id, offer)))

    def _obstacle(self, *, is_new: bool) -> str:
        facts = self._mapping.segment.layout.facts
        if "holds" not in facts:
            return reasons.start_failure(self._mapping) or "its writer is of the first release, and cannot be relayed"
        if self._room < (needed := max(wire.book_dtype(facts["depth"]).itemsize, 512)):
            return f"its server's max_payload must be at least {needed + wire.OVERHEAD_BYTES}"
        if is_new and len(self.streams) >= MAX_STREAMS:
            return f"it already sends {MAX_STREAMS} different choices of symbols"
        return ""

    @property
    def _room(self) -> int:
        return len(self._buffer) - wire.OVERHEAD_BYTES

    def _refuse(self, far_host: int, why: str) -> None:
        refusal = wire.Refusal(printable(why)[:500])
        self.outgoing.append((wire.reply_subject(self.origin, far_host), wire.encode(0, refusal)))

    def _serve(self, now: float) -> None:
        """The far host that has waited longest, of those whose piece is ready."""
        unserved = None
        for far_host, fetch in self._fetches.items():
            if (found := self._slice_for(fetch, now)) is None:
                unserved = unserved or (far_host, fetch)
                continue
            found.used_at = now
            if found.pieces.done():
                pieces = found.pieces.result()
                found.last_sent = fetch.index if fetch.slice == found.id and fetch.index < len(pieces) else 0
                self.outgoing.append((wire.reply_subject(self.origin, far_host), pieces[found.last_sent]))
                del self._fetches[far_host]
                self._is_due = True
                break
        if unserved and not self._draft and self._may_begin_slice():
            self._begin_slice(*unserved)

    def _slice_for(self, fetch: wire.Fetch, now: float) -> Slice | None:
        """The one that it is loading, or else the newest that will do."""
        found = None
        for each in self._slices:
            if (each.stream, each.first) == (fetch.stream, fetch.first) and each.batch >= fetch.since:
                if each.id == fetch.slice:
                    return each
                if now - each.made_at < SHARED_SECONDS or each.last_sent is None:
                    found = each
        return found

    def _may_begin_slice(self) -> bool:
        has_room = all(each.pieces.done() for each in self._slices) and self._kept_bytes < MAX_KEPT_BYTES
        return has_room and self._mapping.alive and not any(each.is_far_behind for each in self.streams.values())

    @property
    def _kept_bytes(self) -> int:
        return sum(each.size for each in self._slices)

    def _begin_slice(self, far_host: int, fetch: wire.Fetch) -> None:
        stream = self.streams[fetch.stream]
        if fetch.since > stream.number or fetch.first > self._mapping.count:
            del self._fetches[far_host]
            return
        self._snapshotter = self._snapshotter or Snapshotter(self._mapping, self.origin)
        try:
            self._draft = Draft(stream, self._snapshotter, fetch.first)
            self._is_due = True
        except Error as error:
            del self._fetches[far_host]
            self._refuse(far_host, str(error))

    def _finish_draft(self, draft: Draft, now: float) -> None:
        if draft.is_lost:
            draft.abandon()
            self._draft = None
        elif draft.is_reached:
            self._draft = None
            if made := draft.finish(next(self._slice_ids), self._room, self._thread, now):
                self._slices.append(made)
                # Weakly, since a cycle would keep a removed feed's segment mapped.
                made.pieces.add_done_callback(partial(self._wake, weakref.ref(self)))

    @staticmethod
    def _wake(sender: "weakref.ref[Sender]", _pieces: object) -> None:
        if (found := sender()) is not None:
            found._is_due = True

    def _tidy(self, now: float) -> None:
        self._tidy_at = now + TIDY_SECONDS
        if self._feed._current() is not self._mapping:
            self.close()
            self._mapping, self._snapshotter = self._feed._current(), None
        for stream in [stream for stream in self.streams.values() if now > stream.lease_ends_at]:
            self._end(stream)
        if self._kept_bytes >= MAX_KEPT_BYTES:
            self._slices = [each for each in self._slices if not each.is_spent]
        self._slices = [each for each in self._slices if now - each.used_at < SHARED_SECONDS or not each.pieces.done()]

    def _end(self, stream: Stream) -> None:
        self.outgoing.append((stream.subject, stream.last_batch()))
        del self.streams[stream.id]
        self._fetches = {far_host: fetch for far_host, fetch in self._fetches.items() if fetch.stream != stream.id}
        if self._draft and self._draft.stream is stream:
            self._draft = None
