"""`fh book` and `fh status`: ordinary readers of a running instance."""

import logging
from typing import Annotated

import typer
from rich.console import Console

from fh.cli import render
from fh.cli.common import AsJson, FeedName, InstanceName, book_of, feed_of, print_json
from fh.cli.names import complete_symbol
from fh.errors import Error
from fh.reader.instances import attach_lightly
from fh.reader.report import market_report
from fh.reader.views import book_view, book_views

log = logging.getLogger(__name__)


def book(
    name: InstanceName,
    feed: FeedName,
    symbol: Annotated[
        str | None, typer.Argument(metavar="[SYMBOL]", help="Without one, every book.", autocompletion=complete_symbol)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print books as they are now."""
    console = Console()
    with attach_lightly(name) as market:
        chosen = feed_of(market, feed)
        views = [book_view(chosen, book_of(chosen, symbol).symbol)] if symbol else book_views(chosen)
        if not chosen._current().count:
            log.warning("%s has no books so far: `fh status %s` may say why", feed, name)
        for view in views:
            if as_json:
                print_json(view)
            else:
                console.print(render.ladder(view), "")


def status(
    name: InstanceName,
    as_json: AsJson = False,
    check: Annotated[bool, typer.Option("--check", help="Fail unless every feed is live or closed.")] = False,
) -> None:
    """Print each feed's state, problems and counters."""
    with attach_lightly(name) as market:
        report = market_report(market)
    if as_json:
        print_json(report)
    else:
        for feed, facts in report["feeds"].items():
            Console().print(render.feed_status(feed, facts))
    due = {feed: facts["state"] for feed, facts in report["feeds"].items() if not facts["closed"]}
    ailing = [f"{feed} is {state}" for feed, state in due.items() if state != "live"]
    if check and ailing:
        raise Error(", ".join(ailing))
