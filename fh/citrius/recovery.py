"""Decides what to ask the book server, and when. It runs in the receiver, between reads, and never waits.

Times are in seconds on a monotonic clock; `ts` is UTC nanoseconds, for stamping records.
"""

import heapq
from array import array
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fh.citrius import link, rpc
from fh.citrius.engine import Engine
from fh.citrius.settings import Channel, CitriusFeed
from fh.citrius.snapshots import Snapshots
from fh.citrius.wishes import Wishes
from fh.errors import Error
from fh.units import printable

MAX_IN_FLIGHT = 4
TAKE_AT_ONCE = 512
FIRST_DELAY, LONGEST_DELAY = 0.01, 2.0  # before a book is asked for again
MEMORY = 5 * LONGEST_DELAY
GRACE = 0.25  # for books that follow the reply which claimed to be the last
CATALOG_PAUSE = 0.25
CATALOG_REFRESH = 10.0  # while some of the symbols that we want are missing
FUTILE = 10.0  # of nothing but snapshots that do not go with the lines, before another server is tried
POLL = 0.005
NEVER = float("inf")


@dataclass
class _Request:
    channel: int  # -1 for a catalog
    instruments: list[int]
    deadline: float
    ended: bool = False


class Recovery:
    def __init__(
        self,
        settings: CitriusFeed,
        engine: Engine,
        send: Callable[[bytes], object],
        on_channels: Callable[[list[Channel]], object],
    ) -> None:
        """`on_channels` is called once, when the server first says what the feed's lines are."""
        assert settings.book_server is not None
        self._settings = settings
        self._patience = 2 * settings.book_server.timeout  # the session gives up first, unless it is frozen
        self._interval = 1 / settings.book_server.requests_per_second
        self._engine = engine
        self._snapshots = Snapshots(settings, engine)
        self._send = send
        self._on_channels = on_channels
        self._channels: dict[int, Channel] = {}
        self._numbers: dict[int, int] = {}  # channel numbers by feed id
        self._up = False
        self._requests: dict[int, _Request] = {}
        # Replies to an earlier receiver may still be on their way.
        self._last_request = engine.publisher.segment.generation % 256 << 24
        self._send_at = self._futile_from = 0.0
        self._has_backup = len(settings.book_server.addresses) > 1

        self._queues: dict[tuple[bool, int], array[int]] = defaultdict(partial(array, "I"))  # by (not urgent, channel)
        self._resting: list[tuple[float, bool, int, int]] = []
        self._asked_at: dict[int, float] = {}  # recent requests
        self._delays: dict[int, float] = {}  # of the books that have had to wait

        self._catalog = 0
        self._wishes = Wishes(settings)
        self._catalog_open = False
        self._catalog_began = self._catalog_at = 0.0
        self._refresh_at = NEVER
        send(link.HELLO)

    def on_packet(self, packet: bytes, now: float, ts: int) -> None:
        kind = packet[:1]
        if kind == link.REPLIES:
            self._on_replies(packet[1:], now, ts)
            return
        for number in list(self._requests):
            self._abandon(number)
        self._up = kind == link.UP
        if self._up:
            self._learn_channels(link.read_channels(packet))
            self._futile_from = now
            self._engine.publisher.count("connections")
            self._engine.tracker.catalog_wanted = True
        self._engine.publisher.notify("" if self._up else printable(packet[1:]))
        self._snapshots.set_server_up(self._up, ts)

    def step(self, now: float) -> float:
        """Do a bounded piece of work. Returns how long the next can wait, if nothing new happens."""
        for instrument, channel, urgent, request in self._snapshots.take_wanted(TAKE_AT_ONCE):
            self._enqueue(instrument, channel, urgent, self._asked_at.get(request, -NEVER), now)
        if self._engine.tracker.wanted_count:
            return 0  # an urgent one may be among the rest
        for _ in range(TAKE_AT_ONCE):
            if not self._resting or self._resting[0][0] > now:
                break
            _, patient, channel, instrument = heapq.heappop(self._resting)
            self._queues[patient, channel].append(instrument)
        for number in [number for number, request in self._requests.items() if now > request.deadline]:
            self._abandon(number)
        if not self._up:
            return NEVER
        if not self._snapshots.mismatches:
            self._futile_from = now
        elif self._has_backup and now - self._futile_from > FUTILE:
            self._futile_from = now
            self._send(link.MOVE_ON)
        self._plan_catalog(now)
        if now >= self._send_at and sum(not request.ended for request in self._requests.values()) < MAX_IN_FLIGHT:
            self._ask(now)
        if self._requests or self._queues or self._resting or self._wishes.parts or self._engine.tracker.catalog_wanted:
            return POLL
        return max(POLL, self._refresh_at - now)

    def _learn_channels(self, channels: dict[int, Channel]) -> None:
        if not self._channels:
            self._channels = channels
            self._numbers = {feed_id: number for number, feed_id in enumerate(channels)}
            self._on_channels(list(channels.values()))
        elif channels != self._channels:
            raise Error("the book server now announces other lines, feed ids or ciphers")

    # Asking

    def _enqueue(self, instrument: int, channel: int, urgent: bool, asked_at: float, now: float) -> None:
        """A book that is wanted again soon after it was asked for waits, twice as long each time."""
        delay = self._delays.pop(instrument, 0)
        if now - asked_at > 4 * delay + GRACE:
            delay = 0
        else:
            delay = self._delays[instrument] = min(max(2 * delay, FIRST_DELAY), LONGEST_DELAY)
        if asked_at + delay > now:
            heapq.heappush(self._resting, (asked_at + delay, not urgent, channel, instrument))
        else:
            self._queues[not urgent, channel].append(instrument)

    def _ask(self, now: float) -> None:
        number = self._last_request % 0xFFFF_FFFF + 1
        message = None
        # A catalog takes one place at a time, so that a long one does not hold up the books.
        if self._wishes.parts and all(request.channel >= 0 for request in self._requests.values()):
            self._requests[number] = _Request(-1, [], now + self._patience)
            message = rpc.catalog_request(number, rpc.FeedKind.of(self._settings), self._wishes.next_payload())
        elif ready := [key for key in self._queues if self._snapshots.is_flowing(key[1])]:
            _, channel = key = min(ready, key=lambda key: key[0])
            queue = self._queues.pop(key)
            instruments = queue[: rpc.MAX_BOOKS].tolist()
            del queue[: rpc.MAX_BOOKS]
            if queue:
                self._queues[key] = queue  # now behind the other channels
            if book_ids := self._snapshots.ask(instruments, channel, number):
                self._asked_at[number] = now
                while now - next(iter(self._asked_at.values())) > MEMORY:
                    del self._asked_at[next(iter(self._asked_at))]
                self._requests[number] = _Request(channel, instruments, now + self._patience)
                message = rpc.book_request(number, list(self._channels)[channel], book_ids)
        if message is not None:
            self._last_request = number
            self._send_at = now + self._interval
            self._send(link.REQUEST + message)

    def _abandon(self, number: int) -> None:
        request = self._requests.pop(number)
        if request.channel >= 0:
            self._snapshots.abandon(request.instruments, number)
        else:
            self._wishes.parts.clear()
            self._catalog_open = False
            self._engine.tracker.catalog_wanted = True

    def _on_replies(self, replies: bytes, now: float, ts: int) -> None:
        heard, others = self._snapshots.load(replies, self._requests, ts)
        for message in others:
            kind, _, number, status = rpc.REPLY_HEADER.unpack_from(message)
            request = self._requests.get(number)
            if request is None:
                continue
            if kind == rpc.ERROR.number:
                self._abandon(number)
            elif kind == rpc.CATALOG_REPLY.number and request.channel < 0:
                self._read_catalog(message, number, status == rpc.COMPLETE, now, ts)
            elif status == rpc.COMPLETE:
                request.ended = True
        for number in heard & self._requests.keys():
            request = self._requests[number]
            request.deadline = now + (GRACE if request.ended else self._patience)
            if request.ended and request.channel >= 0 and not self._snapshots.unanswered(request.instruments, number):
                del self._requests[number]

    # The catalog

    def _plan_catalog(self, now: float) -> None:
        tracker = self._engine.tracker
        if not self._catalog_open and now >= self._catalog_at and (tracker.catalog_wanted or now >= self._refresh_at):
            tracker.catalog_wanted = False
            self._catalog += 1
            self._wishes.begin()
            self._catalog_open = True
            self._catalog_began, self._catalog_at, self._refresh_at = now, now + CATALOG_PAUSE, NEVER

    def _read_catalog(self, message: bytes, number: int, is_last: bool, now: float, ts: int) -> None:
        try:
            entries = rpc.catalog_entries(message)
        except ValueError:
            self._engine.publisher.count("malformed")
            self._abandon(number)
            return
        for symbol, book_id, feed_id in entries:
            if self._wishes.takes(symbol, book_id) and feed_id in self._numbers:
                self._snapshots.list_symbol(symbol, book_id, self._numbers[feed_id], self._catalog, ts)
        self._engine.publisher.flush()
        if not is_last:
            return
        del self._requests[number]
        if not self._wishes.parts:
            self._snapshots.end_catalog(self._catalog)
            self._catalog_open = False
            self._catalog_at = now + max(CATALOG_PAUSE, 4 * (now - self._catalog_began))
            if self._wishes.missing or not self._engine.publisher.segment.region("counters")["instruments"][0]:
                self._refresh_at = now + CATALOG_REFRESH
            self._engine.publisher.notify(self._wishes.problems())
