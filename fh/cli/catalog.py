"""`fh catalog`."""

from typing import Annotated

import typer
from rich.console import Console

from fh.citrius.book_server.enquiry import list_channels, list_symbols
from fh.citrius.settings import CitriusFeed
from fh.cli import render
from fh.cli.common import AsJson, ConfigPath, print_json
from fh.config import loader
from fh.errors import Error


def catalog(
    config: ConfigPath,
    feed: Annotated[str | None, typer.Argument(metavar="[FEED]", help="List this feed's symbols.")] = None,
    symbols: Annotated[
        list[str] | None, typer.Argument(metavar="[SYMBOL]...", help="Only these, or their options.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List what Citrius book servers offer: their feeds, or one feed's symbols. Logging in uses a licence."""
    loaded = loader.load(config)
    if feed is None:
        _print_channels(loaded, as_json)
        return
    _, settings = loaded.pick(CitriusFeed, feed)
    if settings.book_server is None:
        raise Error(f"feeds.{feed} has no book_server to ask")
    for symbol, book_id, feed_id in list_symbols(settings, filter(str.strip, symbols or ())):
        if as_json:
            print_json({"symbol": symbol, "book_id": book_id or None, "feed_id": feed_id if book_id else None})
        else:
            print(f"{symbol:21}  " + (f"book id {book_id:<20}  feed id {feed_id}" if book_id else "not found"))


def _print_channels(config: loader.Config, as_json: bool) -> None:
    if not config.shared["book_servers"]:
        raise Error("the config has no [book_servers.NAME] table")
    rows = render.table("server", "quote_source", "instrument", "format", "feed_id", "a", "b", left=7)
    for name, server in config.shared["book_servers"].items():
        for offer in list_channels(server):
            lines = {"a": str(offer.channel.a), "b": str(offer.channel.b or "")}
            row = {"book_server": name, **offer.kind.names(), "feed_id": offer.feed_id, **lines}
            if as_json:
                print_json(row)
            rows.add_row(*map(str, row.values()))
    if not as_json:
        Console(markup=False, width=max(Console().width, 120)).print(rows)
