"""The header of a segment, as a reader finds it."""

import os
import random
from functools import lru_cache
from unittest.mock import patch

import fh
from fh.layout import FORMAT_VERSION
from fh.reader.report import feed_report
from ringbuf import segment as segments
from ringbuf.layout import Layout
from ringbuf.segment import Segment, SegmentError
from tests.support.books import layout
from tools.fuzz.mutation import Outcomes, mutate


def segment_headers(rng: random.Random) -> Outcomes:
    name = f"fh.fuzz-{os.getpid()}.feed"
    with Segment.create(name, layout(events=16, updates=16)) as segment:
        segment.region("counters")["instruments"] = 2
        original = (segments.DIRECTORY / name).read_bytes()[: segment.layout.offset("counters") + 16]
        text_ends = original.index(b"}}") + 2
    try:
        with (
            (segments.DIRECTORY / name).open("r+b", buffering=0) as file,
            patch.object(Layout, "parse", lru_cache(16)(Layout.parse)),  # most inputs leave the description as it is
        ):
            while True:
                start, end = rng.choice(
                    ((0, 32), (0, 32), (0, text_ends), (len(original) - 16, len(original)))[: 3 + (rng.random() < 0.1)]
                )
                os.pwrite(
                    file.fileno(), original[:start] + mutate(rng, original[start:end], resize=False) + original[end:], 0
                )
                yield _attach(name, reports=rng.random() < 0.02)
    finally:
        segments.remove(name)


def _attach(name: str, *, reports: bool) -> str:
    try:
        with Segment.open(name, FORMAT_VERSION, populate=False) as segment:
            feed = fh.Feed("feed", segment)
            feed.books(), feed.instruments(), feed.events("oldest").poll()
            if reports:
                feed_report(feed)
    except (SegmentError, fh.Error):
        return "refused"
    return "accepted"
