"""Plays one feed of the recording, and holds it against the transcript from the first checkpoint to the last."""

from contextlib import suppress
from functools import partial
from itertools import pairwise, starmap
from pathlib import Path

import numpy as np

import fh
from fh.reader.feed import Feed
from tools.soak.comparison import Comparison
from tools.soak.tally import Tally, clock_time
from tools.soak.transcript import DIGEST, RINGS, Transcript, contents, digests


def check_replay(tape: Path, name: str, transcript: Transcript, strikes: list[int], tally: Tally) -> None:
    """The recorder may have lost records only in the rounds that hold one of the `strikes`."""
    replayed = {ring: [np.empty(0, DIGEST)] for ring in RINGS}
    with fh.replay(tape, feed=name) as market:
        feed = market[name]
        cursors, pacer = {ring: getattr(feed, ring)() for ring in RINGS}, feed.updates()
        for ts, books in transcript.checkpoints.items():
            with suppress(fh.ReplayEnded):
                while market.now < ts:
                    pacer.wait((ts - market.now) / 1e9)
            for ring, cursor in cursors.items():
                while cursor.backlog:
                    replayed[ring].append(digests(feed, cursor.poll()))
            _check_books(feed, ts, books[name], tally)
    times = list(transcript.checkpoints)
    excused = [span for span in starmap(range, pairwise(times)) if any(ts in span for ts in strikes)]
    symbols = {symbol for books in transcript.checkpoints.values() for symbol in books[name]}
    comparison = Comparison(name, symbols, range(times[0], times[-1]), excused, tally)
    comparison.check_events(transcript.seen(name, "events"), np.concatenate(replayed["events"]))
    comparison.check_images(transcript.seen(name, "updates"), np.concatenate(replayed["updates"]))


def _check_books(feed: Feed, ts: int, books: dict[str, list], tally: Tally) -> None:
    for symbol, seen in books.items():
        try:
            replayed = contents(feed, symbol)
        except (fh.NotLive, KeyError) as error:
            replayed = [str(error)]
        where = f"{feed.name} {symbol} at {clock_time(ts)}"
        tally.check("replayed books", replayed == seen, where, partial(dict, seen=seen, replayed=replayed))
