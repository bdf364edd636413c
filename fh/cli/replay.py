"""`fh replay`."""

import logging
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from statistics import fmean
from typing import Annotated

import numpy as np
import typer

from fh.cli.common import print_json, progress_bar
from fh.config.settings import MAX_DEPTH
from fh.enums import State
from fh.errors import Error
from fh.reader.cursor import Cursor
from fh.reader.feed import Feed
from fh.reader.report import alarms, feed_report
from fh.reader.views import book_views, event_view, image_view
from fh.tape.replay.market import Replay
from fh.tape.replay.publish import publish
from fh.tape.replay.sources import open_sources
from fh.units import to_span

log = logging.getLogger(__name__)

EVENTS_AT_ONCE = 4096


class Output(StrEnum):
    BOOKS = "books"
    UPDATES = "updates"
    EVENTS = "events"


def replay(
    paths: Annotated[list[Path], typer.Argument(metavar="SOURCE...", help="A recording, or Citrius captures.")],
    config: Annotated[Path | None, typer.Option(help="Take a capture's lines and settings from this config.")] = None,
    feed: Annotated[str | None, typer.Option(help="Only this feed; or a name for a bare capture's.")] = None,
    depth: Annotated[int | None, typer.Option(min=1, max=MAX_DEPTH, help="Levels on each side.")] = None,
    start: Annotated[str | None, typer.Option(help="From this time, in ISO 8601; UTC unless it says.")] = None,
    end: Annotated[str | None, typer.Option(help="Up to, and not including, this one.")] = None,
    output: Annotated[
        Output | None, typer.Option("--print", help="The final books (the default), or every update or event.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--publish", metavar="NAME", help="Publish it as an instance, and print nothing.")
    ] = None,
    speed: Annotated[float, typer.Option(min=0, help="With --publish: times the original pace; 0 is flat out.")] = 1,
    pause: Annotated[float, typer.Option(min=0, help="With --publish: seconds for readers, before and after.")] = 2,
) -> None:
    """Run a capture through the live code, or play a recording. Prints JSON lines, losing none."""
    if name and output:
        raise Error("--print and --publish do not go together: read a published replay with `fh book`")
    span, output = to_span(start, end), output or Output.BOOKS
    sources = open_sources(paths, config, feed, depth, span)
    with progress_bar(
        "replaying", lambda: fmean(each.progress for each in sources), beside_output=output != Output.BOOKS
    ) as tick:
        if name:
            publish(sources, span, name, speed, pause, tick)
            return
        market = Replay(sources, span, begins=bool(span.start))
        _play(market, output, tick, has_begun=bool(span.start))
    for reader in market.values():
        for view in book_views(reader) if output is Output.BOOKS else ():
            print_json(_label(market, reader) | view)
        for counter, count, meaning in alarms(feed_report(reader)):
            if count:
                log.warning("%s%s (%s: %d)", f"{reader.name}: " * (len(market) > 1), meaning, counter, count)


def _play(market: Replay, output: Output, tick: Callable[[], object], *, has_begun: bool) -> None:
    feeds = [] if output is Output.BOOKS else market.values()
    cursors = [(feed, getattr(feed, output)("now" if has_begun else "oldest")) for feed in feeds]
    shown: set[tuple[str, int]] = set()

    def print_backlog(feed: Feed, cursor: Cursor) -> None:
        while cursor.backlog or feed._naming() is not feed._current():  # the cursor follows into a new segment
            for record in cursor.poll():
                if output is Output.EVENTS:
                    print_json(_label(market, feed) | event_view(feed, record))
                elif has_begun or (feed.name, record["instrument"]) in shown or not _is_live_and_empty(record):
                    shown.add((feed.name, record["instrument"]))  # every book begins live and empty
                    print_json(_label(market, feed) | image_view(feed, record))

    if not has_begun:
        market._begin()
        for feed, cursor in cursors:
            print_backlog(feed, cursor)
    is_playing = True
    while is_playing:
        is_playing = market._play(1 if len(cursors) > 1 else EVENTS_AT_ONCE)  # feeds are printed in the order of time
        tick()
        for feed, cursor in cursors:
            print_backlog(feed, cursor)


def _label(market: Replay, feed: Feed) -> dict[str, str]:
    return {"feed": feed.name} if len(market) > 1 else {}


def _is_live_and_empty(image: np.void) -> bool:
    return bool(image["state"] == State.LIVE and not image["bid_size"][0] and not image["ask_size"][0])
