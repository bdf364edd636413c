"""`fh replay`."""

import logging
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fh.cli.common import print_json, progress_bar
from fh.config.settings import MAX_DEPTH
from fh.enums import State
from fh.errors import Error
from fh.reader.report import alarms, feed_report
from fh.reader.views import book_view, event_view, image_view
from fh.tape.replay.market import Replay
from fh.tape.replay.publish import publish
from fh.tape.replay.sources import Source, open_source

log = logging.getLogger(__name__)


class Output(StrEnum):
    BOOKS = "books"
    UPDATES = "updates"
    EVENTS = "events"


def replay(
    path: Annotated[Path, typer.Argument(metavar="SOURCE", help="A Citrius capture, or a recording.")],
    config: Annotated[Path | None, typer.Option(help="Take a capture's lines and settings from this config.")] = None,
    feed: Annotated[str | None, typer.Option(help="Which feed of the config or recording; else its name.")] = None,
    depth: Annotated[int | None, typer.Option(min=1, max=MAX_DEPTH, help="Levels on each side.")] = None,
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
    source = open_source(path, config, feed, depth)
    with progress_bar(
        "replaying", lambda: source.progress, beside_output=output in (Output.UPDATES, Output.EVENTS)
    ) as tick:
        if name:
            publish(source, name, speed, pause, tick)
            return
        market = Replay(source)
        _play(market, source, output or Output.BOOKS, tick)
    reader = market[source.feed]
    for image in reader.books() if output in (None, Output.BOOKS) else ():
        print_json(book_view(reader, reader.symbol(image["instrument"]), image))
    for counter, count, meaning in alarms(feed_report(reader)):
        if count:
            log.warning("%s (%s: %d)", meaning, counter, count)


def _play(market: Replay, source: Source, output: Output, tick: Callable[[], object]) -> None:
    feed = market[source.feed]
    cursor = None if output is Output.BOOKS else getattr(feed, output)("oldest")
    begun: set[int] = set()

    def print_backlog() -> None:
        while cursor is not None and cursor.backlog:
            for record in cursor.poll():
                if output is Output.EVENTS:
                    print_json(event_view(feed, record))
                elif record["instrument"] in begun or not _is_live_and_empty(record):  # as every book begins
                    begun.add(record["instrument"])
                    print_json(image_view(feed, record))

    print_backlog()
    for _ in market.steps():
        tick()
        print_backlog()


def _is_live_and_empty(image: np.void) -> bool:
    return bool(image["state"] == State.LIVE and not image["bid_size"][0] and not image["ask_size"][0])
