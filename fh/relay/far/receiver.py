"""The far host's side of one feed, with no I/O and no clock.

Listen to `subjects`, give it what comes, call `tick` often, and send what is `outgoing`.

A book is live only while this host has all that the origin had published `timeout` seconds ago. Each batch says up
to when that is, on the relay's clock, and each answer to a Join shows how that clock stands against ours.
"""

import itertools
import logging
import math
import random
from collections.abc import Callable
from dataclasses import dataclass

from fh.book.publisher import Publisher
from fh.enums import Reason
from fh.records import CONNECTION_PROBLEM
from fh.relay import wire
from fh.relay.far.loader import Loader
from fh.relay.far.mirror import Mirror
from fh.relay.settings import RelayFeed
from fh.session.retry.backoff import Backoff
from fh.units import printable
from ringbuf import files
from ringbuf.layout import Layout

log = logging.getLogger(__name__)

SEARCH_SECONDS = 0.25  # between one origin and the next
CALM_SECONDS = 60.0


@dataclass
class _Stream:
    origin: str
    id: int
    heard_at: float
    healthy_at: float
    clock_offset: float  # ours less the relay's, or a little less
    next_batch: int | None = None
    as_of: float = -math.inf
    absence: int = Reason.NONE
    problems: str = ""


class Receiver:
    def __init__(
        self, settings: RelayFeed, publisher: Publisher, move: Callable[[Publisher, Layout], Publisher]
    ) -> None:
        """`move` leaves a publisher's segment for one of another layout."""
        self.outgoing: wire.Outgoing = []
        self.is_answered = False
        self._settings, self._move = settings, move
        self._id = random.getrandbits(64)
        self._selection = wire.selection_of(settings.symbols)
        self._origins = itertools.cycle(settings.origins)
        self._stream: _Stream | None = None
        self._loader: Loader | None = None
        self._is_whole = False  # every book has had its snapshot
        self._outage, self._outage_problem = Reason.NONE, ""
        self._absence: int = Reason.RELAY_SILENT  # why there is no stream
        self._refusals: dict[str, str] = {}  # by origin
        self._notice = ""
        self._search_at = self._renew_at = self._repair_at = 0.0
        self._repairs = Backoff(0.1, 60)
        self._enter(publisher)

    @property
    def subjects(self) -> set[str]:
        replies = {wire.reply_subject(origin, self._id) for origin in self._settings.origins}
        return replies | {wire.stream_subject(self._stream.origin, self._stream.id)} if self._stream else replies

    def on_connection(self, reason: Reason, problem: str) -> None:
        """Say how the connection to NATS stands: the reason is NONE while it is up."""
        if self._outage and not reason:
            self._search_at = self._renew_at = 0.0
        if reason and self._stream:
            self._stream.as_of = -math.inf  # only the next batch can say whether any was lost meanwhile
        self._outage, self._outage_problem = reason, problem

    def on_message(self, subject: str, data: bytes, now: float) -> None:
        stream = self._stream
        origin = ".".join(subject.split(".", 4)[2:4])
        try:
            id, message = wire.decode(data)
            is_current = stream is not None and (stream.origin, stream.id) == (origin, id)
            if isinstance(message, wire.Batch) and stream and is_current:
                self._on_batch(stream, message, data, now)
            elif isinstance(message, wire.Piece) and self._loader and is_current:
                self._loader.on_piece(message)
            elif isinstance(message, wire.Offer) and message.selection == self._selection:
                self._on_offer(origin, id, message, now)
            elif isinstance(message, wire.Refusal):
                self._refusals[origin] = f"{origin} refuses: {message.why}"
        except wire.OtherVersion as error:
            self._refusals[origin] = f"{origin}: {error}"
        except wire.Malformed as error:
            self.mirror.publisher.count("malformed")
            if stream and stream.origin == origin:
                log.warning("%s sent a malformed message: %s", origin, error)
                self._lose(Reason.MALFORMED)
        if self._loader:
            self._load(self._loader, now)

    def tick(self, now: float) -> None:
        """Call before each beat."""
        stream = self._stream
        self.mirror.suspend(self._doubt(now))
        if not self._outage:
            if stream and now >= self._renew_at:
                self._renew_at = now + (wire.RENEW_SECONDS if stream.next_batch is not None else wire.BEAT_SECONDS)
                self._ask(stream.origin, wire.Join(now, stream.id))
            if now >= self._search_at and not (stream and now - stream.healthy_at < self._settings.timeout):
                self._search_at = now + SEARCH_SECONDS
                self._ask(next(self._origins), wire.Join(now, symbols=self._settings.symbols))
            if self._loader:
                self._load(self._loader, now)
            elif stream and stream.next_batch is not None:
                self._repair(stream, stream.next_batch, now)
        self._report(now)

    def ask_again(self, symbol: str) -> None:
        self.mirror.distrust(symbol.encode(), Reason.REQUESTED)
        self._repair_at = 0.0

    def close(self) -> None:
        self.mirror.suspend(self.mirror.publisher.stop_reason)
        self.mirror.publisher.close()

    def _enter(self, publisher: Publisher) -> None:
        self.mirror = Mirror(publisher)
        self._counters = publisher.segment.region("counters")[0]
        self._channel = publisher.segment.region("channels")[0]
        self._counters["channels"], self._channel["flowing"] = 1, False
        self._instruments_left_out = int(self._counters["instruments_full"])
        publisher.notify(self._notice)

    def _doubt(self, now: float) -> int:
        """The Reason, if there is one against every book."""
        stream, timeout = self._stream, self._settings.timeout
        if self._outage or stream is None:
            return self._outage or self._absence
        if now - min(stream.as_of + stream.clock_offset, stream.heard_at) < timeout:
            return stream.absence
        if stream.as_of == -math.inf and now - stream.heard_at < timeout:
            return self.mirror.suspension or Reason.RELAY_SILENT
        return Reason.RELAY_SILENT if now - stream.heard_at > timeout / 2 else stream.absence or Reason.DELAYED

    def _on_offer(self, origin: str, id: int, offer: wire.Offer, now: float) -> None:
        stream = self._stream
        # It was answered between our asking and now, which bounds the offset of the two clocks.
        least, most = min(offer.asked_at, now) - offer.answered_at, now - offer.answered_at
        if stream and (stream.origin, stream.id) == (origin, id) and now - stream.heard_at < wire.LEASE_SECONDS:
            stream.clock_offset = min(max(stream.clock_offset, least), most)  # the two clocks drift
            stream.problems = offer.problems
        elif stream is None or self._is_better(offer, stream, now):
            self._follow(_Stream(origin, id, now, now, least, problems=offer.problems), offer.shape)

    def _is_better(self, offer: wire.Offer, stream: _Stream, now: float) -> bool:
        """Any offer is better than a silent stream, and a healthy one than a stream that is late or has no live book.

        An offer that is late too shows that the delay is on this side, where another origin would only add to it.
        """
        timeout = self._settings.timeout
        is_healthy = offer.is_healthy and now - offer.asked_at < timeout
        return now - stream.heard_at >= timeout or (is_healthy and now - stream.healthy_at >= timeout)

    def _follow(self, stream: _Stream, shape: wire.Shape) -> None:
        layout, present = self._settings.layout_for(shape), self.mirror.publisher.segment.layout
        if layout.size > present.size + files.free_bytes():
            self._refusals[stream.origin] = (
                f"{stream.origin} needs {layout.size >> 20:,} MiB, which {files.DIRECTORY} lacks: "
                "enlarge it, or lower depth, max_instruments or max_orders"
            )
            return
        self._leave()
        self._refusals.clear()
        if layout.description != present.description:
            self._enter(self._move(self.mirror.publisher, layout))
        self.mirror.follow(shape)
        self.mirror.publisher.count("connections")
        self._channel["source_changes"] += bool(self._channel["source_id"])
        self._channel["source_id"] = stream.id
        self._stream, self._renew_at = stream, 0.0
        self.is_answered = True
        log.info("following %s", stream.origin)

    def _on_batch(self, stream: _Stream, batch: wire.Batch, data: bytes, now: float) -> None:
        if stream.next_batch is not None and (batch.number < stream.next_batch or batch.as_of < stream.as_of):
            return  # a server has delivered it late, or again
        if batch.is_last:
            self._absence = batch.absence or Reason.RELAY_SILENT
            self.mirror.suspend(self._absence)
            self._leave()
            return
        if batch.number != stream.next_batch:
            if stream.next_batch is not None:
                self._channel["gaps"] += 1
                self._channel["messages_lost"] += min(batch.number - stream.next_batch, 2**32)
                self._lose(Reason.RELAY_GAP)
            self.mirror.clock = batch.clock or self.mirror.clock
            self._loader = Loader(self.mirror, stream.id, batch.number)
        has_body = len(data) > wire.BATCH.size
        stream.next_batch = batch.number + has_body
        stream.heard_at, stream.as_of, stream.absence = now, batch.as_of, batch.absence
        if doubt := self._doubt(now):
            self.mirror.suspend(doubt)
        elif batch.has_live_books:
            stream.healthy_at = now
        (self.mirror.name if batch.has_names else self.mirror.play)(data, wire.BATCH.size)
        if batch.is_flushed:
            self.mirror.flush()
        self.mirror.clock = max(self.mirror.clock, batch.clock)
        self.mirror.suspend(doubt)
        if self._loader and has_body:
            self._loader.on_batch(b"" if batch.has_names else data)

    def _load(self, loader: Loader, now: float) -> None:
        if loader.is_done:
            self._loader, self._is_whole = None, True
            self.mirror.unlist_unsynced()
        elif self._stream and (fetch := loader.next_fetch(now)):
            self._ask(self._stream.origin, fetch)

    def _repair(self, stream: _Stream, next_batch: int, now: float) -> None:
        """Ask again for the books that did not fit here, or make room for those that were left out."""
        left_out, self._instruments_left_out = self._instruments_left_out, int(self._counters["instruments_full"])
        if self._instruments_left_out > left_out and self.mirror.has_unsynced:
            self._leave()
            self.mirror.publisher.renew()
            self._enter(self.mirror.publisher)
        elif self.mirror.has_faults and now >= self._repair_at and (faulty := self.mirror.take_faulty()):
            if now > self._repair_at + CALM_SECONDS:
                self._repairs.reset()
            self._repair_at = now + self._repairs.delay()
            self.mirror.publisher.count("resyncs", len(faulty))
            self._loader = Loader(self.mirror, stream.id, next_batch, min(faulty), max(faulty))

    def _lose(self, reason: int) -> None:
        """The next batch begins a load of every book."""
        self.mirror.abandon_loading()
        self.mirror.lose(reason)
        self._loader, self._is_whole = None, False
        if self._stream:
            self._stream.next_batch = None

    def _leave(self) -> None:
        self._lose(self.mirror.suspension or Reason.RELAY_SILENT)
        self._stream, self._search_at = None, 0.0

    def _ask(self, origin: str, message: wire.Message) -> None:
        self.outgoing.append((wire.ask_subject(origin), wire.encode(self._id, message)))

    def _report(self, now: float) -> None:
        stream, doubt = self._stream, self.mirror.suspension
        self._channel["flowing"], self._channel["reason"] = self._is_whole and not doubt, doubt or Reason.STARTING
        self._channel["next_seq"] = ((stream and stream.next_batch) or 0) % 2**64
        if self._is_whole and not self._loader and not doubt:
            self._refusals.clear()
        lines = [self._outage_problem, *self._refusals.values()]
        if (
            doubt == Reason.RELAY_SILENT
            and not any(lines)
            and (stream is None or now - stream.heard_at > SEARCH_SECONDS)
        ):
            lines.append(
                f"{CONNECTION_PROBLEM}{' or '.join(self._settings.origins)} does not answer: is `fh relay` running?"
            )
        elif doubt == Reason.DELAYED:
            lines.append("records are arriving later than timeout: the relay, the network or this host is overloaded")
        elif stream:
            if self._is_whole and self._settings.symbols and not self._counters["instruments"]:
                lines.append(f"{stream.origin} has none of the symbols")
            if stream.absence not in (Reason.NONE, Reason.CLOSED):
                lines.append(f"at {stream.origin}: its writer is not running, or is not keeping up")
            lines += [f"at {stream.origin}: {line}" for line in stream.problems.splitlines()]
        if (notice := "\n".join(map(printable, filter(None, lines)))) != self._notice:
            self._notice = notice
            self.mirror.publisher.notify(notice)
