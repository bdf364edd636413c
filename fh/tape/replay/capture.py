"""Runs a capture through a feed's engine, on the capture's clock."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from fh.book.publisher import Publisher
from fh.citrius.multicast.engine import Engine
from fh.citrius.settings import Channel, CitriusFeed, Format
from fh.citrius.wire import messages
from fh.config.settings import Address
from fh.errors import Error
from fh.tape.capture.datagrams import Datagram, read_datagrams
from ringbuf.layout import Layout
from ringbuf.segment import Segment

LOOK_AHEAD = 200_000  # datagrams, to learn the feed's format
UNMARKED_QUOTES = 1000
FORMATS: dict[int, Format] = {
    **{layout.number: "depth" for layout in messages.ORDER_KINDS},
    messages.BID.number: "bbo",
    messages.ASK.number: "bbo",
    messages.TOP.number: "consolidated",
}
ANY_ADDRESS = Address("0.0.0.0", 1)


class CaptureReplay:
    """With no lines in its settings, the first two Citrius destinations in the capture are lines A and B."""

    def __init__(self, path: Path, feed: str, settings: CitriusFeed | None, depth: int | None) -> None:
        self.feed = feed
        self.progress = 0.0
        self._path = path
        self._datagrams = read_datagrams(path, partial(setattr, self, "progress"))
        channels = settings.lines if settings else ()
        self._lines = {
            str(address): 2 * number + side
            for number, channel in enumerate(channels)
            for side, address in enumerate((channel.a, channel.b))
            if address is not None
        }
        self._finds_lines = not channels
        channels = channels or (Channel(a=ANY_ADDRESS, b=Address(ANY_ADDRESS.host, 2)),)
        changes: dict[str, Any] = {"lines": channels, "book_server": None, "channels": ()}
        settings = settings or self._guess_settings(channels)
        self.settings = msgspec.structs.replace(settings, depth=depth or settings.depth, **changes)

    def layout(self, *, lossless: bool) -> Layout:
        """One step may release all that is held, and change the state of every book."""
        channels = len(self.settings.lines)
        burst = 6 * self.settings.capacities.max_instruments + self.settings.reorder_bytes(channels) * channels // 16
        return msgspec.structs.replace(
            self.settings, **({"event_ring": burst, "update_ring": burst} if lossless else {})
        ).layout()

    def publisher(self, segment: Segment) -> Publisher:
        return Publisher(segment, wall_clock=False)

    def run(self, publisher: Publisher) -> Iterator[int]:
        """Yields the capture's time before each datagram, and once more at the end."""
        engine = Engine(self.settings, publisher)
        engine.set_channels(self.settings.lines)
        engine.allow_silence()
        ts = ticked_at = 0
        addresses, named = publisher.segment.region("lines")["address"], set()
        for ts, destination, payload in self._datagrams:
            line = self._line(destination, payload)
            if line is not None:
                if line not in named:
                    named.add(line)
                    addresses[line] = destination
                yield ts
                if abs(ts - ticked_at) > 100_000:
                    engine.tick(ticked_at := ts)
                engine.receive(line, payload, ts)
        if not publisher.segment.region("lines")["datagrams"].any():
            where = "" if self._finds_lines else f" to {', '.join(self._lines)}"
            raise Error(f"{self._path} holds no Citrius datagrams{where}")
        engine.finish(ts)
        yield ts

    def _line(self, destination: str, payload: bytes) -> int | None:
        if destination not in self._lines and self._finds_lines and messages.is_block(payload):
            if len(self._lines) == 2:
                found = ", ".join([*self._lines, destination])
                raise Error(f"{self._path} has more than two Citrius lines ({found}): pair them with --config")
            self._lines[destination] = len(self._lines)
        return self._lines.get(destination)

    def _guess_settings(self, channels: tuple[Channel, ...]) -> CitriusFeed:
        """From the first message that changes a book."""
        seen: list[Datagram] = []
        found: Format | None = None
        has_options = False
        unmarked = 0  # quotes of NBBO status 0, which a consolidated feed has too
        for datagram in itertools.islice(self._datagrams, LOOK_AHEAD):
            seen.append(datagram)
            for message in _messages(datagram.payload):
                has_options |= message[0] == messages.OPTION.number
                if message[0] == messages.TOP.number and message[11:12] == b"\0":
                    unmarked += 1
                else:
                    found = found or FORMATS.get(message[0])
            if found or unmarked > UNMARKED_QUOTES:
                break
        found = found or ("bbo" if unmarked else "depth")
        self._datagrams = itertools.chain(seen, self._datagrams)
        return CitriusFeed(format=found, instrument="options" if has_options else "equities", lines=channels)


def _messages(payload: bytes) -> list[bytes]:
    try:
        return list(messages.split_block(payload)) if messages.is_block(payload) else []
    except ValueError:
        return []
