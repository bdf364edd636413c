"""`fh replay` and `fh decode`."""

import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from fh import config as configs
from fh.citrius.replay import CaptureReplay, decode_capture
from fh.citrius.settings import CitriusFeed
from fh.cli.common import pick_feed, print_json
from fh.enums import State
from fh.reader.feed import Feed
from fh.reader.report import alarms, feed_report
from fh.reader.views import book_view, event_view, image_view, levels
from ringbuf.segment import Segment

log = logging.getLogger(__name__)

Capture = Annotated[Path, typer.Argument(metavar="CAPTURE", help="pcap or pcapng; plain, gzip or zstd.")]


class Output(StrEnum):
    BOOKS = "books"
    UPDATES = "updates"
    EVENTS = "events"


def replay(
    capture: Capture,
    config: Annotated[Path | None, typer.Option(help="Take the lines and settings from this config.")] = None,
    feed: Annotated[str | None, typer.Option(help="Which of the config's feeds, if it has several.")] = None,
    depth: Annotated[int | None, typer.Option(min=1, max=1000, help="Levels on each side.")] = None,
    output: Annotated[
        Output, typer.Option("--print", help="The final books, or every update or event.")
    ] = Output.BOOKS,
) -> None:
    """Run a Citrius capture through the live code, on the capture's clock, and print JSON lines."""
    settings = config and pick_feed(configs.load(config, check_secrets=False), feed, CitriusFeed.source)
    source = CaptureReplay(capture, settings if isinstance(settings, CitriusFeed) else None)
    rings = {} if output is Output.BOOKS else {f"{output[:-1]}_ring": source.largest_burst}
    source.settings = msgspec.structs.replace(source.settings, depth=depth or source.settings.depth, **rings)
    publisher = source.settings.publisher(Segment.private(source.settings.layout()), wall_clock=False)
    reader = Feed(capture.name, publisher.segment)
    cursor = reader.events("oldest") if output is Output.EVENTS else reader.updates("oldest")
    begun: set[int] = set()
    for _ in source.run(publisher):
        for record in () if output is Output.BOOKS else cursor.poll():
            if output is Output.EVENTS:
                print_json(event_view(reader, record))
            elif (
                record["instrument"] in begun
                or record["state"] != State.LIVE
                or levels(record, "bid")
                or levels(record, "ask")
            ):
                begun.add(record["instrument"])  # that a book begins empty goes without saying
                print_json(image_view(reader, record))
    if output is Output.BOOKS:
        for image in reader.books():
            print_json(book_view(reader, reader.symbol(image["instrument"]), image))
    for counter, count, meaning in alarms(feed_report(reader)):
        if count:
            log.warning("%s (%s: %d)", meaning, counter, count)


def decode(capture: Capture) -> None:
    """Print each Citrius message in a capture with its named fields, as JSON lines."""
    for message in decode_capture(capture):
        print_json(message)
