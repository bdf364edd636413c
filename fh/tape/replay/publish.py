"""A replay into shared memory, where an unchanged strategy can attach to it as to `fh run`."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from fh import layout
from fh.process.instance import InstanceSegment
from fh.process.signals import Signals
from fh.tape.replay.sources import Source
from ringbuf.segment import Segment

BEAT_SECONDS = 0.02


def publish(source: Source, name: str, speed: float, pause: float, on_beat: Callable[[], object]) -> None:
    """At `speed` times the original pace, or flat out if that is 0, with a `pause` before and after."""
    signals = Signals()
    beaten_at = 0.0

    def wait_until(moment: float) -> None:
        nonlocal beaten_at
        while not signals.stopping:
            now = time.monotonic()
            if now - beaten_at >= BEAT_SECONDS:
                beaten_at = now
                publisher.beat()
                instance.beat()
                on_beat()
            if now >= moment:
                return
            if moment - now > 0.001:  # a sleep overshoots, so the last stretch spins
                time.sleep(min(moment - now - 0.0005, BEAT_SECONDS))

    with ExitStack() as resources:
        instance = resources.enter_context(closing(InstanceSegment(name, [source.feed], 1)))
        segment = Segment.create(layout.feed_segment(name, source.feed), source.layout(lossless=False))
        publisher = resources.enter_context(closing(source.publisher(segment)))
        segment.hold_life()
        origin: tuple[float, int] | None = None
        for ts in source.run(publisher):
            if origin is None:
                wait_until(time.monotonic() + pause)
                origin = (time.monotonic(), ts)
            wait_until(origin[0] + (ts - origin[1]) / 1e9 / speed if speed else 0)
            if signals.stopping:
                return
        wait_until(time.monotonic() + pause)
