"""Arguments and output that commands share."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Annotated

import typer

from fh.cli.names import OPTIONAL_NAME, complete_feed, complete_instance
from fh.errors import Error
from fh.reader.book import Book
from fh.reader.feed import Feed
from fh.reader.market import Market

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")]
InstanceName = Annotated[
    str,
    typer.Argument(
        metavar=OPTIONAL_NAME, help="A running instance; by default the only one.", autocompletion=complete_instance
    ),
]
FeedName = Annotated[str, typer.Argument(metavar="FEED", help="One of its feeds.", autocompletion=complete_feed)]
Feeds = Annotated[
    list[str] | None, typer.Option("--feed", help="Only this feed. May be repeated.", autocompletion=complete_feed)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def print_json(value: object) -> None:
    print(json.dumps(value, default=_plain_decimal))


def _plain_decimal(value: Decimal) -> str:
    return f"{value.normalize():f}"


def feeds_of(market: Market, names: list[str] | None) -> list[Feed]:
    """Those named, or else all."""
    return [feed_of(market, name) for name in dict.fromkeys(names or market)]


def feed_of(market: Market, name: str) -> Feed:
    try:
        return market[name]
    except KeyError as error:
        raise Error(error.args[0]) from None


def book_of(feed: Feed, symbol: str) -> Book:
    try:
        return feed.book(symbol)
    except KeyError as error:
        raise Error(error.args[0]) from None


@contextmanager
def progress_bar(
    what: str, fraction: Callable[[], float], *, beside_output: bool = False
) -> Iterator[Callable[[], None]]:
    """On stderr, if that is a terminal. Yields a function to call often."""
    if not sys.stderr.isatty() or (beside_output and sys.stdout.isatty()):
        yield lambda: None
        return
    from rich.console import Console  # slow to import
    from rich.progress import Progress

    drawn_at = 0.0

    def tick() -> None:
        nonlocal drawn_at
        if time.monotonic() - drawn_at > 0.1:
            drawn_at = time.monotonic()
            bar.update(task, completed=fraction(), refresh=True)

    with Progress(console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task(what, total=1)
        yield tick
